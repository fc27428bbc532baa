"""The same servers for both kinds of bid: the M highest hold them, standing or for the slot."""

import math

import numpy as np

from bs_server.auction.auction import with_latest
from bs_server.auction.selection import highest
from bs_server.auction.shares import ShareCap, share_cap
from bs_server.work.scheduler import WorkScheduler
from whittle_common.base.arrays import Floats
from whittle_common.model.randomness import user_keys
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.work import DEADLINES_FIRST


class WorkBySlot:
    """What the close of a slot means for the scheduler."""

    def __init__(self, scheduler: WorkScheduler, scenario: Scenario) -> None:
        self._scheduler, self._seed = scheduler, scenario.seed
        self._cap: ShareCap | None = None
        self._policy = scenario.policy
        self.follow(scenario)

    def follow(self, scenario: Scenario) -> None:
        """Take up its policy and its cap."""
        if scenario.policy != self._policy:
            self._policy, self._scheduler.prices = scenario.policy, np.zeros(0)
        self._tells_prices = scenario.policy != DEADLINES_FIRST
        self._cap = share_cap(scenario.max_share, self._cap)
        if self._cap is None:
            self._scheduler.barred = ()

    def reserve(self, grants: int) -> None:
        self._scheduler.reserved = grants

    def close_slot(self, slot_bids: Floats, opened_at: float, now: float) -> int:
        """Returns how many servers the slot's auction cannot have."""
        scheduler = self._scheduler
        standing = self._claims_on_servers(opened_at)
        bids = np.concatenate([standing, slot_bids[np.isfinite(slot_bids)]])
        won, price = highest(bids, scheduler.servers, lambda rows: rows.astype(np.uint64))
        scheduler.prices = with_latest(scheduler.prices, [price])
        if self._tells_prices:
            for seat in scheduler.seats.values():
                if seat.wanted or seat.tickets:
                    scheduler.tell_terms(seat, now)
        if self._cap is not None:
            self._bar(self._cap)
        scheduler.served.clear()
        return int(np.count_nonzero(won[: len(standing)]))

    def _claims_on_servers(self, opened_at: float) -> list[float]:
        scheduler = self._scheduler
        # No bid can have a worker that is down, or one whose batch has outlasted a whole slot.
        held = scheduler.servers - scheduler.ready
        held += sum(t.seat.bid == math.inf for t in scheduler.waiting)
        held += sum(t.seat.bid == math.inf or t.began_at <= opened_at for t in scheduler.running)
        claims = [math.inf] * held
        for seat in scheduler.seats.values():
            if seat.bid > -math.inf and seat.user not in scheduler.barred:
                recent = sum(ticket.began_at > opened_at for ticket in seat.tickets.values())
                claims += [seat.bid] * min(recent + seat.wanted, scheduler.servers)
        return claims

    def _bar(self, cap: ShareCap) -> None:
        scheduler = self._scheduler
        served = scheduler.served | {ticket.seat.user for ticket in scheduler.running}
        cap.record(user_keys(self._seed, list(served)))
        users = [seat.user for seat in scheduler.seats.values()]
        allowed = cap.allows(user_keys(self._seed, users))
        scheduler.barred = {user for user, may in zip(users, allowed, strict=True) if not may}
