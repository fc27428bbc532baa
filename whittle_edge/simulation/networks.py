"""Fleets and auctions joined with no network in between: a cell, a map, or a city."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from bs_server.auction.auction import Auction
from bs_server.auction.auctions import Auctions
from bs_server.auction.band import Band
from bs_server.auction.central import central_policy
from user_agent.fleet.fleet import Account, Fleet
from user_agent.learning import LEARNERS
from user_agent.learning.swapping import PRIORS
from user_agent.roaming.fleet import RoamingFleet
from user_agent.roaming.site_prices import SitePrices
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import Site, World
from whittle_common.policies.registry import POLICIES
from whittle_common.protocol.messages import Offers, Rules


class Simulated(ABC):
    """Some users, in as many fleets as suit their number, and whatever decides their slots."""

    fleets: list[Fleet]
    auction: Auction | Auctions
    prices: Floats | None
    """If recording: a row per slot, and on a map a column per site."""
    _band: Band | None

    def __init__(self, world: World, rows: Ints, fleet_users: int) -> None:
        self._slots = world.slots
        # A plug-in is promised every slot, and roaming goes on without tasks.
        self._skips = is_built_in(world.scenario) and world.roaming is None
        self._rows = np.array_split(rows, -(-len(rows) // fleet_users))
        edges = np.cumsum([0, *map(len, self._rows)]).tolist()
        self._slices = list(map(slice, edges, edges[1:]))
        self._keys = world.devices.keys[rows]

    @abstractmethod
    def offers(self) -> Offers: ...

    @abstractmethod
    def _decide(self, slot: int, offers: Offers) -> Bools: ...

    def run(self) -> Iterator[int]:
        """Yields how many slots are done, after each step."""
        while (slot := self.fleets[0].slot) < self._slots:
            until = slot
            if self._skips and self._band is None:
                until = min(self._slots, *[fleet.idle_until() for fleet in self.fleets])
            if until > slot:
                for each in (self.auction, *self.fleets):
                    each.rest(until - slot)
            else:
                self.settle(self.offers())
            yield self.fleets[0].slot

    def settle(self, offers: Offers) -> Bools:
        """Decide the open slot on these offers, and let every user act on it."""
        granted = self._decide(slot := self.fleets[0].slot, offers)
        if self.prices is not None:
            self.prices[slot] = self.auction.prices[..., -1]
        for fleet, rows in zip(self.fleets, self._slices, strict=True):
            fleet.end_slot(
                granted[rows], None if self._band is None else self._band.widths_hz[rows]
            )
        self._announce(self._band)
        return granted

    def _announce(self, band: Band | None) -> None:
        self._band = band
        if band is not None:
            for fleet in self.fleets:
                fleet.hear(band.terms)

    def accounts(self) -> list[tuple[Ints, Account]]:
        return [(rows, f.account()) for rows, f in zip(self._rows, self.fleets, strict=True)]


class SimulatedCell(Simulated):
    """One site's users and its auction."""

    auction: Auction

    def __init__(self, world: World, site: Site, record: bool, fleet_users: int) -> None:
        super().__init__(world, site.rows, fleet_users)
        self.fleets = [Fleet(world.part(rows), record, site.servers) for rows in self._rows]
        self.auction = Auction(world.scenario, site.servers)
        self._announce(self.auction.band)
        self.prices = np.zeros(world.slots) if record else None
        self._central = central_policy(world.scenario, site.servers)

    def offers(self) -> Offers:
        prices = self.auction.prices
        parts = [fleet.offers(prices) for fleet in self.fleets]
        if self._central is None:
            return Offers.join(parts)
        names = [name for fleet in self.fleets for name in fleet.names]
        return self._central.offers(self.fleets[0].slot, names, parts, prices)

    def _decide(self, slot: int, offers: Offers) -> Bools:
        return self.auction.decide(slot, self._keys, offers)


class SimulatedMap(Simulated):
    """The users of all sites, and their auctions, stepped together."""

    auction: Auctions

    def __init__(self, world: World, record: bool, fleet_users: int) -> None:
        super().__init__(world, np.arange(len(world.devices)), fleet_users)
        self.fleets = self._make_fleets(world, record)
        self.auction = Auctions(world.scenario, np.array([site.servers for site in world.sites]))
        self._announce(self.auction.band)
        self.prices = np.zeros((world.slots, len(world.sites))) if record else None

    def _make_fleets(self, world: World, record: bool) -> list[Fleet]:
        cells = world.homes()
        return [Fleet(world.part(rows), record, cells=cells[rows]) for rows in self._rows]

    def offers(self) -> Offers:
        return Offers.join([fleet.offers(self.auction.prices) for fleet in self.fleets])

    def _cells(self) -> Ints:
        return np.concatenate([fleet.cells for fleet in self.fleets if fleet.cells is not None])

    def _decide(self, slot: int, offers: Offers) -> Bools:
        return self.auction.decide(slot, self._keys, self._cells(), offers)


class SimulatedCity(SimulatedMap):
    """A map whose users move, or change sites."""

    def _make_fleets(self, world: World, record: bool) -> list[Fleet]:
        self._rules, self._board = Rules.of(world.scenario), SitePrices.of(world)
        self._roaming = [RoamingFleet(world.part(rows), self._board, record) for rows in self._rows]
        return list(self._roaming)

    def offers(self) -> Offers:
        prices = self.auction.prices
        return Offers.join([fleet.offers_at_own_sites(prices) for fleet in self._roaming])

    def _cells(self) -> Ints:
        return np.concatenate([fleet.sites for fleet in self._roaming])

    def _decide(self, slot: int, offers: Offers) -> Bools:
        granted = super()._decide(slot, offers)
        self._board.post(slice(None), self.auction.prices, self._rules)
        return granted


class SimulatedCrowd(SimulatedCity):
    """The same under a plug-in, which is promised the same users in every slot, all of one cell.

    So each user is a fleet of its own, as it is live.
    """

    def __init__(self, world: World, record: bool) -> None:
        super().__init__(world, record, fleet_users=1)
        self._site_rules = [Rules.of(world.scenario, site.servers) for site in world.sites]
        self._central = [central_policy(world.scenario, site.servers) for site in world.sites]
        self._names = world.devices.names

    def offers(self) -> Offers:
        cells, prices, parts = self._cells(), self.auction.prices, []
        for fleet, site in zip(self.fleets, cells.tolist(), strict=True):
            fleet.adopt(self._site_rules[site], None, from_start=False)
            if self._band is not None:
                fleet.hear(self._band.terms.of(np.array([site])))
            parts.append(fleet.offers(prices[site]))
        for site, central in enumerate(self._central):
            if central is not None and (rows := (cells == site).nonzero()[0].tolist()):
                names, states = [self._names[row] for row in rows], [parts[row] for row in rows]
                bids = central.offers(self.fleets[0].slot, names, states, prices[site])
                for row, own in zip(rows, bids.split(range(len(rows) + 1)), strict=True):
                    parts[row] = own
        return Offers.join(parts)


def is_built_in(scenario: Scenario) -> bool:
    """A plug-in is promised the users of one cell, so with one the sites run one after another."""
    return (
        scenario.policy in POLICIES.built_in
        and scenario.learner in LEARNERS.built_in
        and scenario.prior in (None, *PRIORS.built_in)
    )
