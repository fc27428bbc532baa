"""The server's core for one slot: offers in, grants and a price out."""

from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from bs_server.auction.band import Band
from bs_server.auction.precedence import first_in_order
from bs_server.auction.selection import highest, ranks
from bs_server.auction.shares import ShareCap, share_cap
from whittle_common.base.arrays import Bools, Floats, Ints, Keys
from whittle_common.model.randomness import Purpose, bits
from whittle_common.model.scenario import Scenario
from whittle_common.policies.registry import traits_of
from whittle_common.protocol.messages import Offers, Reason

PRICE_MEMORY_SLOTS = 20
_PRICE_LIMIT = 1e100
"""Liars can set the price, and must not make honest agents' arithmetic overflow with it."""


def with_latest(prices: Floats, latest: ArrayLike) -> Floats:
    """Slots run along the last axis of both."""
    limited = np.maximum(np.minimum(latest, _PRICE_LIMIT), -_PRICE_LIMIT)
    return np.concatenate([prices, limited], axis=-1)[..., -PRICE_MEMORY_SLOTS:]


def after_rest(prices: Floats, cap: ShareCap | None, slots: int) -> Floats:
    """Pass slots in which nobody bids. Returns the prices then."""
    if cap is not None:
        cap.rest(slots)
    return with_latest(prices, np.zeros((*prices.shape[:-1], min(slots, PRICE_MEMORY_SLOTS))))


class Auction:
    """Grants at most `servers` users a slot. Bids that cannot be true win nothing."""

    def __init__(self, scenario: Scenario, servers: int) -> None:
        self.servers = servers
        self._cap: ShareCap | None = None
        self.follow(scenario)
        self.band = Band.of(scenario, np.array([servers]))
        self.prices: Floats = np.zeros(0)
        self.rejected: Counter[Reason] = Counter()
        self.capped = 0
        """Bids set aside because their users had had their share."""

    def follow(self, scenario: Scenario) -> None:
        """Take up its policy and its cap."""
        traits = traits_of(scenario.policy)
        self._by_precedence = traits.needs_stlw_order
        self._feasible = traits.order == "stlw-feasible"
        self._cap = share_cap(scenario.max_share, self._cap)

    @property
    def price(self) -> float:
        return float(self.prices[-1]) if len(self.prices) else 0.0

    def misfit(self, offers: Offers, users: int) -> Reason | None:
        """What is wrong with the shape of a stream's offers. `decide` takes only those that fit."""
        bids = len(offers.bids)
        bidders = np.count_nonzero(offers.bidding)
        if len(offers.bidding) > users or bids > bidders:
            return Reason.WRONG_USERS
        if len(offers.bidding) < users or bids < bidders:
            return Reason.MISSING_BID
        if offers.width_hz is not None and len(offers.width_hz) != bids:
            return Reason.IMPOSSIBLE_STATE
        states = (offers.slack, offers.subtasks)
        if self._by_precedence and any(bids != (0 if s is None else len(s)) for s in states):
            return Reason.IMPOSSIBLE_STATE
        return None

    def decide(self, slot: int, keys: Keys, offers: Offers, busy: int = 0) -> Bools:
        """`keys` identify the users of `offers`. `busy` servers still hold earlier work."""
        free = self.servers - busy
        seats, bids, slack, work = offers.bidding.nonzero()[0], offers.bids, None, None
        valid = self._rejecting(Reason.NOT_FINITE, np.isfinite(bids))
        if self._by_precedence and len(bids):
            slack, work = offers.slack, offers.subtasks
            assert slack is not None and work is not None
            # At least one slot is left, and a grant finishes at least one subtask.
            possible = (work >= 1) & (work < 2**62) & np.isfinite(slack) & (slack >= 1 - work)
            valid &= self._rejecting(Reason.IMPOSSIBLE_STATE, possible | ~valid)
        if self._cap is not None:
            allowed = self._cap.allows(keys[seats])
            self.capped += int(np.count_nonzero(valid & ~allowed))
            valid &= allowed
        if np.count_nonzero(valid) < len(valid):
            seats, bids = seats[valid], bids[valid]

        def ties(bidders: Ints) -> Keys:
            return bits(keys[seats[bidders]], Purpose.TIE, slot)

        won, price = highest(bids, free, ties)
        if slack is not None and work is not None and len(bids) > free:
            state = (ranks(bids, ties), slack[valid], work[valid], np.zeros(len(bids), np.int64))
            won = first_in_order(*state, np.array([free]), self._feasible)
        granted = np.zeros(len(keys), bool)
        granted[seats] = won
        self.prices = with_latest(self.prices, [price])
        if self.band is not None:
            self.band.divide(offers, granted, np.array([self.servers]))
        if self._cap is not None:
            self._cap.record(keys[granted])
        return granted

    def rest(self, slots: int) -> None:
        self.prices = after_rest(self.prices, self._cap, slots)

    def _rejecting(self, reason: Reason, sound: Bools) -> Bools:
        if unsound := len(sound) - int(np.count_nonzero(sound)):
            self.rejected[reason] += unsound
        return sound
