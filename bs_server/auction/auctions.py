"""One slot's auctions in many cells at once. Each gives what its own `Auction` would."""

import numpy as np

from bs_server.auction.auction import after_rest, with_latest
from bs_server.auction.band import Band
from bs_server.auction.by_cell import highest_by_cell
from bs_server.auction.precedence import first_in_order
from bs_server.auction.selection import ranks
from bs_server.auction.shares import ShareCap
from whittle_common.base.arrays import Bools, Floats, Ints, Keys
from whittle_common.model.randomness import Purpose, bits
from whittle_common.model.scenario import Scenario
from whittle_common.policies.registry import traits_of
from whittle_common.protocol.messages import Offers


class Auctions:
    """A cell is an index into `servers`, and a row of `prices`. Its users may change by the slot.

    The offers are taken as true, so this is for simulated users only.
    """

    def __init__(self, scenario: Scenario, servers: Ints) -> None:
        self.servers = servers
        traits = traits_of(scenario.policy)
        self._by_precedence = traits.needs_stlw_order
        self._feasible = traits.order == "stlw-feasible"
        self._cap = ShareCap(scenario.max_share) if scenario.max_share < 1 else None
        self.band = Band.of(scenario, servers)
        self.prices: Floats = np.zeros((len(servers), 0))

    def decide(self, slot: int, keys: Keys, cells: Ints, offers: Offers) -> Bools:
        """`keys` and `cells` have a value per user of `offers`."""
        seats = offers.bidding.nonzero()[0]
        kept: Bools | slice = slice(None)
        if self._cap is not None:
            # A station remembers only its own grants.
            capped_as = keys + cells.astype(np.uint64)
            kept = self._cap.allows(capped_as[seats])
        seats, bids = seats[kept], offers.bids[kept]
        everybody, cells = cells, cells[seats]

        def ties(bidders: Ints) -> Keys:
            return bits(keys[seats[bidders]], Purpose.TIE, slot)

        won, price = highest_by_cell(bids, cells, self.servers, ties)
        if self._by_precedence and not won.all():
            assert offers.slack is not None and offers.subtasks is not None
            slack, work = offers.slack[kept], offers.subtasks[kept]
            won = first_in_order(
                ranks(bids, ties), slack, work, cells, self.servers, self._feasible
            )
        granted = np.zeros(len(keys), bool)
        granted[seats] = won
        if self.band is not None:
            self.band.divide(offers, granted, self.servers, everybody)
        self.prices = with_latest(self.prices, price[:, None])
        if self._cap is not None:
            self._cap.record(capped_as[granted])
        return granted

    def rest(self, slots: int) -> None:
        self.prices = after_rest(self.prices, self._cap, slots)
