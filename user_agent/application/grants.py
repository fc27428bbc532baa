"""The device's side of one Work stream: its standing bid, and the grants that it holds."""

from collections.abc import Callable

import numpy as np

from user_agent.application.submissions import Chunk
from whittle_common.base import limits
from whittle_common.base.arrays import Floats
from whittle_common.protocol.work import Bid, Claim, Delivery, FromDevice, Release, Terms
from whittle_common.work.batches import Job


class Grants:
    def __init__(self) -> None:
        self.outgoing: list[FromDevice] = []
        self.claimed: dict[int, Chunk] = {}
        self.prices: Floats = np.zeros(0)
        self.station_ahead_s = 0.0
        self._granted = self._used = 0
        self._released: set[int] = set()
        self._bid = Bid(None, 0)

    @property
    def unused(self) -> int:
        return self._granted - self._used

    def hear(self, terms: Terms, now: float) -> None:
        self._granted = min(max(self._granted, terms.granted), self._used + limits.MESSAGE_BURST)
        self.prices, self.station_ahead_s = terms.prices, terms.clock_s - now

    def use(self, share: Chunk | None, size_bytes: int, budget_s: float, now: float) -> None:
        """The next unused grant: for this share, or with None back to the station."""
        self._used += 1
        if share is None:
            self.outgoing.append(Release(self._used))
            return
        self.claimed[self._used] = share
        first = share.first
        time_left_s = max(submission.useful_until for submission, _ in share.parts) - now
        expires_s = max(time_left_s - first.costs.edge.quick, time_left_s / 2)
        job = Job(first.handler.name, share.items, budget_s)
        self.outgoing += [Claim(self._used, size_bytes, expires_s), Delivery(self._used, job)]

    def answered(self, grant: int) -> Chunk | None:
        self._released.discard(grant)
        return self.claimed.pop(grant, None)

    def release_unless(self, is_wanted: Callable[[Chunk], bool]) -> None:
        for grant, share in self.claimed.items():
            if grant not in self._released and not is_wanted(share):
                self._released.add(grant)
                self.outgoing.append(Release(grant))

    def stand(self, value: float | None, wanted: int) -> None:
        """Replace the bid, if the station would act differently for it."""
        old, new = self._bid, Bid(value, self._granted + wanted)
        asking = old.up_to > self._granted
        if (
            (wanted > 0) != asking
            or new.up_to > max(old.up_to, self._granted)
            or (value != old.value and (wanted or len(self.claimed) > len(self._released)))
            or (self.outgoing and asking and new != old)
        ):
            self._bid = new
            # First, so that the batches that it comes with are ranked by it.
            self.outgoing.insert(0, new)
