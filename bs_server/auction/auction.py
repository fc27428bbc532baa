"""The server's core for one slot: offers in, grants and a price out."""

from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from bs_server.auction.band import Band
from bs_server.auction.precedence import first_in_order
from bs_server.auction.selection import highest_by_cell, ranks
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


class Auction:
    """Grants each cell's servers to its best bidders. Bids that cannot be true win nothing.

    `servers` is one cell's number, or an array with each cell's: a lone cell is a map of one.
    """

    def __init__(self, scenario: Scenario, servers: int | Ints) -> None:
        self._servers: Ints = np.array(servers, np.int64, ndmin=1)
        self._cap: ShareCap | None = None
        self.follow(scenario)
        self.band = Band.of(scenario, self._servers)
        self.prices: Floats = np.zeros((*np.shape(servers), 0))
        """The recent ones, oldest first; a row per cell if `servers` was an array."""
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
    def servers(self) -> int:
        """A lone cell's, which may be changed between slots."""
        return self._servers.item()

    @servers.setter
    def servers(self, count: int) -> None:
        self._servers = np.array([count])

    @property
    def price(self) -> float:
        """A lone cell's last."""
        return float(self.prices[..., -1].item()) if self.prices.size else 0.0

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

    def decide(
        self, slot: int, keys: Keys, offers: Offers, busy: int = 0, cells: Ints | None = None
    ) -> Bools:
        """`keys` identify the users of `offers`, and `cells` says where each is in this slot.

        `busy` servers still hold earlier work.
        """
        free = self._servers - busy if busy else self._servers
        rows, valid = offers.bidding.nonzero()[0], self._plausible(offers)
        if self._cap is not None:
            # A station remembers only its own grants.
            capped_as = keys if cells is None else keys + cells.astype(np.uint64)
            allowed = self._cap.allows(capped_as[rows])
            self.capped += int(np.count_nonzero(valid & ~allowed))
            valid &= allowed
        kept = valid if np.count_nonzero(valid) < len(valid) else slice(None)
        rows, bids = rows[kept], offers.bids[kept]
        homes = None if cells is None else cells[rows]

        def ties(bidders: Ints) -> Keys:
            return bits(keys[rows[bidders]], Purpose.TIE, slot)

        won, prices = highest_by_cell(bids, homes, free, ties)
        if self._by_precedence and not won.all():
            assert offers.slack is not None and offers.subtasks is not None
            state = (ranks(bids, ties), offers.slack[kept], offers.subtasks[kept])
            homes = np.zeros(len(rows), np.int64) if homes is None else homes
            won = first_in_order(*state, homes, free, self._feasible)
        granted = np.zeros(len(keys), bool)
        granted[rows] = won
        self.prices = with_latest(self.prices, prices if self.prices.ndim == 1 else prices[:, None])
        if self.band is not None:
            self.band.divide(offers, granted, self._servers, cells)
        if self._cap is not None:
            self._cap.record(capped_as[granted])
        return granted

    def rest(self, slots: int) -> None:
        """Pass slots in which nobody bids."""
        if self._cap is not None:
            self._cap.rest(slots)
        zeros = np.zeros((*self.prices.shape[:-1], min(slots, PRICE_MEMORY_SLOTS)))
        self.prices = with_latest(self.prices, zeros)

    def _plausible(self, offers: Offers) -> Bools:
        """A value per bid. Those that are not are counted."""
        valid = self._rejecting(Reason.NOT_FINITE, np.isfinite(offers.bids))
        if self._by_precedence and len(valid):
            slack, work = offers.slack, offers.subtasks
            assert slack is not None and work is not None
            # At least one slot is left, and a grant finishes at least one subtask.
            possible = (work >= 1) & (work < 2**62) & np.isfinite(slack) & (slack >= 1 - work)
            valid &= self._rejecting(Reason.IMPOSSIBLE_STATE, possible | ~valid)
        return valid

    def _rejecting(self, reason: Reason, sound: Bools) -> Bools:
        if unsound := len(sound) - int(np.count_nonzero(sound)):
            self.rejected[reason] += unsound
        return sound
