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


class Sharing:
    """What the close of a slot means for the exchange."""

    def __init__(self, exchange: WorkScheduler, scenario: Scenario) -> None:
        self._exchange, self._seed = exchange, scenario.seed
        self._cap: ShareCap | None = None
        self.follow(scenario)

    def follow(self, scenario: Scenario) -> None:
        """Take up its policy and its cap."""
        self._tells_prices = scenario.policy != DEADLINES_FIRST
        self._cap = share_cap(scenario.max_share, self._cap)
        if self._cap is None:
            self._exchange.barred = ()

    def close_slot(self, slot_bids: Floats, opened_at: float, now: float) -> int:
        """Returns how many servers the slot's auction cannot have."""
        exchange = self._exchange
        standing = self._claims_on_servers(opened_at)
        bids = np.concatenate([standing, slot_bids[np.isfinite(slot_bids)]])
        won, price = highest(bids, exchange.servers, lambda rows: rows.astype(np.uint64))
        exchange.prices = with_latest(exchange.prices, [price])
        if self._tells_prices:
            for seat in exchange.seats.values():
                if seat.wanted or seat.tickets:
                    exchange.tell_terms(seat, now)
        if self._cap is not None:
            self._bar(self._cap)
        exchange.served.clear()
        return int(np.count_nonzero(won[: len(standing)]))

    def _claims_on_servers(self, opened_at: float) -> list[float]:
        exchange = self._exchange
        # No bid can have a worker that is down, or one whose batch has outlasted a whole slot.
        held = exchange.servers - exchange.ready
        held += sum(t.seat.bid == math.inf for t in exchange.waiting)
        held += sum(t.seat.bid == math.inf or t.began_at <= opened_at for t in exchange.running)
        claims = [math.inf] * held
        for seat in exchange.seats.values():
            if seat.bid > -math.inf and seat.user not in exchange.barred:
                recent = sum(ticket.began_at > opened_at for ticket in seat.tickets.values())
                claims += [seat.bid] * min(recent + seat.wanted, exchange.servers)
        return claims

    def _bar(self, cap: ShareCap) -> None:
        exchange = self._exchange
        served = exchange.served | {ticket.seat.user for ticket in exchange.running}
        cap.record(user_keys(self._seed, list(served)))
        users = [seat.user for seat in exchange.seats.values()]
        allowed = cap.allows(user_keys(self._seed, users))
        exchange.barred = {user for user, may in zip(users, allowed, strict=True) if not may}
