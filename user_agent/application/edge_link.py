"""The device's side of one Work stream: its standing bid, and the grants that it holds."""

import math
from collections.abc import Container

from user_agent.application.bidding import Bidding
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.submissions import Chunk, Submission
from whittle_common.base import limits
from whittle_common.protocol.work import (
    NO_PRICES,
    Ask,
    Bid,
    Claim,
    Delivery,
    FromDevice,
    Release,
    Terms,
)
from whittle_common.work.batches import Job

_DRIFT = 2e-4
"""Of two machines' clocks, at most."""
_TRUSTED_S = 60.0
_WRONG_S = 0.05
_SAME_DUE_S = 0.005


class StationClock:
    """The station's time, less the way down: when a message that arrives now would have left."""

    def __init__(self) -> None:
        self.ahead_s = self._heard_at = self.corrected_at = -math.inf
        self.jitter_s = 0.0
        """How much longer than its best the way down takes, as a rule."""

    def hear(self, clock_s: float, now: float) -> None:
        best_s = self.ahead_s - _DRIFT * (now - self._heard_at)
        if clock_s - now > best_s + _WRONG_S > -math.inf:
            self.corrected_at = now
        self.ahead_s, self._heard_at = max(best_s, clock_s - now), now
        late_s = min(self.ahead_s - (clock_s - now), 4 * self.jitter_s + 0.01)
        self.jitter_s += 0.3 * (late_s - self.jitter_s)

    def stamp(self, now: float) -> float | None:
        return now + self.ahead_s if now < self._heard_at + _TRUSTED_S else None


class EdgeLink:
    """Its driver sends what `take_outgoing` returns."""

    def __init__(self, edge: EdgeEstimate, bidding: Bidding) -> None:
        self.edge, self.bidding, self.clock = edge, bidding, StationClock()
        self.claimed: dict[int, Chunk] = {}
        self.prices, self.load = NO_PRICES, 0.0
        self.servers: int | None = None
        """None until the station has spoken. It says 0 when it is stopping."""
        self.is_retired = False
        """It waits for its answers, and takes no more work."""
        self._outgoing: list[FromDevice] = []
        self._granted = self._used = 0
        self._released: set[int] = set()
        self._bid, self._asked_for = Bid(None, 0), math.inf

    @property
    def unused(self) -> int:
        return self._granted - self._used

    def take_outgoing(self) -> list[FromDevice]:
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def hear(self, terms: Terms, now: float) -> None:
        self._granted = min(max(self._granted, terms.granted), self._used + limits.MESSAGE_BURST)
        self.prices, self.load, self.servers = terms.prices, terms.load, terms.servers
        self.clock.hear(terms.clock_s, now)
        self.edge.ahead, self.edge.lag_s = terms.ahead, self.clock.jitter_s * terms.ahead
        if terms.round_trip_s:
            self.edge.link.told(terms.round_trip_s)

    def send(self, chunk: Chunk, now: float) -> None:
        """Under the next unused grant."""
        self._used += 1
        self.claimed[self._used] = chunk
        first, useful = chunk.first, [submission.useful_until for submission, _ in chunk.parts]
        time_left_s, chunk.due = max(useful) - now, min(useful)
        claim = Claim(
            grant=self._used,
            size_bytes=chunk.size_bytes,
            expires_s=max(time_left_s - first.edge_s * first.costs.hope, time_left_s / 2),
            due_s=self._due_s(first, len(chunk.parts), chunk.due - now),
            sent_at=self.clock.stamp(now),
        )
        job = Job(first.handler.name, chunk.items, 2 * max(self.edge.chunk_s, chunk.expected_s))
        self._outgoing += [claim, Delivery(self._used, job)]

    def answered(self, grant: int) -> tuple[Chunk | None, bool]:
        """Its chunk, and whether a refusal of it would be the station's own judgement.

        That is not so if the device asked for it back, or sent it by a wrong clock.
        """
        chunk, was_released = self.claimed.pop(grant, None), grant in self._released
        self._released.discard(grant)
        return chunk, bool(chunk and chunk.began >= self.clock.corrected_at and not was_released)

    def release(self, lost: Container[Submission]) -> None:
        """Chunks that are of no more use, and grants that may not be kept."""
        for grant, chunk in self.claimed.items():
            if grant not in self._released and not chunk.is_of_use(lost):
                self._released.add(grant)
                self._outgoing.append(Release(grant))
        while self.unused and not self.edge.ahead:
            self._used += 1
            self._outgoing.append(Release(self._used))

    def ask_for(self, like: Submission, items: int, ready_at: float, due: float, now: float) -> Ask:
        return Ask(
            handler=like.handler.name,
            items=items,
            size_bytes=int(items * like.item_bytes),
            ready_s=max(ready_at - now, 0),
            due_s=self._due_s(like, items, due - now) if due < math.inf else None,
            sent_at=self.clock.stamp(now),
        )

    def stand(
        self, value: float | None, wanted: int, ask: Ask | None, due: float, now: float
    ) -> None:
        """Replace the bid, if the station would act differently for it. `due` is the ask's."""
        old, new = self._bid, Bid(value, self._granted + wanted, ask)
        # The station itself forgets a wish that has run out.
        has_lapsed = self.edge.ahead and now + self.edge.link.latency.quick >= self._asked_for
        asking = old.up_to > self._granted and not has_lapsed
        if (
            (wanted > 0) != asking
            or wanted > 2 * max(old.up_to - self._granted, 0)
            or (value != old.value and (wanted or len(self.claimed) > len(self._released)))
            or (asking and self._outgoing and new.up_to != old.up_to)
            or (asking and self.edge.ahead and abs(due - self._asked_for) > _SAME_DUE_S)
        ):
            self._bid, self._asked_for = new, due
            # First, so that the chunks that it comes with are ranked by it.
            self._outgoing.insert(0, new)

    def _due_s(self, submission: Submission, items: int, time_left_s: float) -> float:
        """The answer must leave in time for the way back, as far as that is ever slow."""
        results_s = items * submission.costs.result_bytes * self.edge.link.per_byte.quick
        # A job's last chunk is worth a try, since all the rest is lost without it.
        lag_s = 2 * self.clock.jitter_s if len(submission.items) == 1 else 0
        return time_left_s - min(results_s + lag_s + 0.001, time_left_s / 4)
