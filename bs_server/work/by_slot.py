"""The same servers for both kinds of bid: the M highest hold them, standing or for the slot."""

import math

import numpy as np

from bs_server.auction.auction import with_latest
from bs_server.auction.selection import highest
from bs_server.auction.shares import ShareCap, share_cap
from bs_server.work.scheduler import WorkScheduler
from bs_server.work.tally import Hold
from whittle_common.base.arrays import Floats
from whittle_common.model.randomness import user_keys
from whittle_common.model.scenario import Scenario
from whittle_common.policies.registry import traits_of
from whittle_common.protocol.work import NO_PRICES


class WorkBySlot:
    """What the close of a slot means for the scheduler."""

    def __init__(self, scheduler: WorkScheduler, scenario: Scenario) -> None:
        self._scheduler, self._seed = scheduler, scenario.seed
        self._cap: ShareCap | None = None
        self._policy, self._prices = scenario.policy, NO_PRICES
        self._capped: set[str] = set()
        self.follow(scenario)

    def follow(self, scenario: Scenario) -> None:
        """Take up its policy and its cap."""
        if scenario.policy != self._policy:
            self._policy, self._prices = scenario.policy, NO_PRICES
        self._posts_prices = not traits_of(scenario.policy).plans_in_seconds
        self._cap = share_cap(scenario.max_share, self._cap)

    def reserve(self, grants: int) -> None:
        self._scheduler.reserve(grants)

    def close_slot(self, slot_bids: Floats, opened_at: float, now: float) -> int:
        """Returns how many servers the slot's auction cannot have."""
        scheduler = self._scheduler
        standing = self._claims_on_servers(opened_at)
        bids = np.concatenate([standing, slot_bids[np.isfinite(slot_bids)]])
        won, price = highest(bids, scheduler.servers, lambda rows: rows.astype(np.uint64))
        self._prices = with_latest(self._prices, [price])
        served = scheduler.take_served()
        self._capped = set() if self._cap is None else self._over_share(self._cap, served)
        scheduler.close_slot(self._prices, self._posts_prices, self._capped, now)
        return int(np.count_nonzero(won[: len(standing)]))

    def _claims_on_servers(self, opened_at: float) -> list[float]:
        scheduler = self._scheduler
        # No bid can have a worker that is down, or one whose call has outlasted a whole slot.
        claims = [math.inf] * (scheduler.servers - scheduler.ready)
        for call in scheduler.running:
            is_recent = call.began_at > opened_at
            claims.append(call.parts[0][0].session.rank if is_recent else math.inf)
        wanting = [grant.session for grant in scheduler.waiting if grant.held_by is Hold.TOO_LATE]
        for session in scheduler.sessions.values():
            if session.up_to > session.granted or (session.unused and not session.ahead):
                unclaimed = 0 if session.ahead else session.unused
                wanting += [session] * min(session.wanted + unclaimed, scheduler.servers)
        claims += [s.rank for s in wanting if s.has_server or s.user not in self._capped]
        return [claim for claim in claims if claim > -math.inf]

    def _over_share(self, cap: ShareCap, served: set[str]) -> set[str]:
        cap.record(user_keys(self._seed, list(served)))
        users = list(served | self._capped)
        allowed = cap.allows(user_keys(self._seed, users))
        return {user for user, may in zip(users, allowed, strict=True) if not may}
