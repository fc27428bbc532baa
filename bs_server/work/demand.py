"""What the station is offered, by handler: how much, how urgent, and how much of it is served."""

import math
from collections.abc import Mapping

from bs_server.work.cost_learner import CostLearner
from whittle_common.base import limits
from whittle_common.work.batches import CALL_S
from whittle_common.work.handlers import Handler

_LOAD_S, _MEMORY_S = 0.7, 4.0
_STALE_S = 30.0
_WORTHWHILE = 0.1
"""A batch grows for as long as the fixed part is this share of its time."""
_LONGEST_CALL_S = 5 * CALL_S
_DEAR, _DEAR_LOAD = 4.0, 1.0
_MOST_MARGIN, _LONGEST_MARGIN_S = 0.5, 0.25


class Rate:
    """So much a second, over about the last `span_s`."""

    __slots__ = ("_at", "_span_s", "_sum")

    def __init__(self, span_s: float) -> None:
        self._span_s, self._sum, self._at = span_s, 0.0, -math.inf

    def add(self, amount: float, now: float) -> None:
        self._sum, self._at = self._span_s * self.per_s(now) + amount, now

    def per_s(self, now: float) -> float:
        return self._sum * math.exp((self._at - now) / self._span_s) / self._span_s


class HandlerDemand:
    """One handler's cost and traffic."""

    def __init__(self, handler: Handler) -> None:
        self.handler, self.learner = handler, CostLearner(handler.batch)
        self.items, self.size_bytes = Rate(_LOAD_S), Rate(_LOAD_S)
        self.worth, self.served, self.missed = Rate(_MEMORY_S), Rate(_MEMORY_S), Rate(_MEMORY_S)
        self.slack_s = math.inf
        """How long its work can wait for a server, as a rule."""
        self.result_bytes = 0.0
        """For each item."""
        self.calls_running = 0
        self.call_s = CALL_S
        """How long a call may be made, where all that it saves is handing over another."""
        self.most_shared = float(limits.ITEMS_PER_BATCH)
        """Items in a shared call. One that raises may have been too large for the model."""
        self._misses_in_a_row, self._called_at = 0, -math.inf

    def offered(
        self, items: int, size_bytes: int, weight: float, time_s: float, now: float
    ) -> None:
        self.items.add(items, now)
        self.size_bytes.add(size_bytes, now)
        self.worth.add(weight, now)
        if 0 < (slack_s := time_s - self.learner.cost.of(items, size_bytes)) < math.inf:
            known_s = min(self.slack_s, 4 * slack_s)
            self.slack_s = slack_s if self.slack_s == math.inf else 0.8 * known_s + 0.2 * slack_s

    def miss(self, now: float) -> None:
        self.missed.add(1, now)
        self._misses_in_a_row += 1

    def call_ended(self, shared_items_failed: int, now: float) -> None:
        self.most_shared = shared_items_failed / 2 or min(
            self.most_shared + 0.5, limits.ITEMS_PER_BATCH
        )
        self.calls_running -= 1
        self._misses_in_a_row, self._called_at = 0, now

    def servers_needed(self, now: float) -> float:
        if not self.learner.calls:
            return 0.0
        return self.learner.cost.in_full_batches(self.items.per_s(now), self.size_bytes.per_s(now))

    def gains_by(self, items: int, call_s: float) -> bool:
        """Whether a call of so many items is better than two."""
        cost = self.learner.cost
        if call_s <= self.call_s:
            return True
        is_one_batch = self.handler.batch is not None and items <= cost.batch
        return is_one_batch and cost.fixed_s >= _WORTHWHILE * call_s

    def items_a_call(self, item_bytes: float) -> int:
        """A longer chunk is cut to this, so that a higher bid can have the server in between."""
        cost, batch = self.learner.cost, self.handler.batch
        if batch is not None:
            return batch * max(round(self.call_s / cost.of(batch, batch * item_bytes)), 1)
        call_s = min(max(self.call_s, cost.fixed_s / _WORTHWHILE), _LONGEST_CALL_S)
        return max(round(call_s / cost.in_full_batches(1, item_bytes)), 1)

    def is_worth_a_probe(self, time_s: float, now: float) -> bool:
        """An estimate that turns all work away would never be put right, unless it is tried."""
        learner = self.learner
        if self._misses_in_a_row < 2:
            return not self.calls_running and now > self._called_at + _STALE_S
        rest_s = learner.cost.of(1, 0) * min(learner.calls - 1, 20)
        has_rested = not self.calls_running and now >= self._called_at + rest_s
        return learner.quickest_s < time_s or has_rested

    def served_share(self, now: float) -> float | None:
        """None without enough work to tell."""
        served, missed = self.served.per_s(now), self.missed.per_s(now)
        return served / (served + missed) if (served + missed) * _MEMORY_S > 3 else None


class Demand:
    """All the handlers'. Call `measure` before `load` and `margin_s` are used."""

    def __init__(self, handlers: Mapping[str, Handler]) -> None:
        self._handlers = handlers
        self.by_handler: dict[str, HandlerDemand] = {}
        self.load = 0.0
        """The work offered, in full batches, as a multiple of what the servers can do."""
        self._servers, self._margin = 0, 0.0
        self._patience_s, self._patience_at = math.inf, -math.inf

    def of(self, name: str) -> HandlerDemand | None:
        if (handler := self._handlers.get(name)) is None:
            return None
        known = self.by_handler.get(name)
        if known is None or known.handler.batch != handler.batch:
            known = self.by_handler[name] = HandlerDemand(handler)
        known.handler = handler
        return known

    def note_patience(self, time_s: float, now: float) -> None:
        """A device's work has so long. The least is kept, or lax work would hide the urgent."""
        if time_s <= self._patience_s or now > self._patience_at + _MEMORY_S:
            self._patience_s, self._patience_at = time_s, now

    def measure(self, servers: int, now: float) -> None:
        needed = sum(demand.servers_needed(now) for demand in self.by_handler.values())
        self.load, self._servers = needed / max(servers, 1), servers
        self._margin = min(max(self.load - 1, 0) / 4, _MOST_MARGIN)
        call_s = CALL_S
        # Under overload, every hand-over to a worker is time that some deadline lacks.
        if self.load > 1:
            slack_s = min(demand.slack_s for demand in self.by_handler.values())
            call_s = min(max(min(slack_s, self._patience_s) / 3, CALL_S), _LONGEST_CALL_S)
        for demand in self.by_handler.values():
            demand.call_s = call_s

    def margin_s(self, time_s: float, least: float = 0.0) -> float:
        """Under overload something is lost anyway: better the work that would only just make it."""
        share = max(self._margin, least)
        return min(share * time_s, _LONGEST_MARGIN_S) if share else 0.0

    def is_greedy(self, servers_needed: float) -> bool:
        """Whether there is an overload, and a device that needs so much is the cause."""
        return self.load > 1 and servers_needed > self._servers / 2

    def is_too_dear(self, demand: HandlerDemand, item_s: float, now: float) -> bool:
        """Under overload, an item that takes as long as several others would cost their deadlines.

        That holds even beside a free server, since the others are about to come.
        """
        if self.load <= _DEAR_LOAD:
            return False
        return item_s * demand.items.per_s(now) > _DEAR * demand.servers_needed(now) > 0

    def batch_to_keep_up(self, demand: HandlerDemand, now: float) -> int:
        """With smaller batches than this, the handler's work would come faster than it goes."""
        cost = demand.learner.cost
        unbatched = cost.fixed_s * demand.items.per_s(now)
        room = 0.8 * self._servers * (1 - self.load) + unbatched / cost.batch
        return math.ceil(min(unbatched / room, cost.batch)) if room > 0 else cost.batch

    def starved(self, now: float) -> set[str]:
        """Handlers that get little of what they ask for, while another gets most."""
        shares = {name: demand.served_share(now) for name, demand in self.by_handler.items()}
        known = {name: share for name, share in shares.items() if share is not None}
        best = max(known.values(), default=0)
        return {name for name, share in known.items() if share < best / 2 and best > 0.5}
