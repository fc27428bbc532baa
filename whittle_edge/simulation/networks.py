"""Fleets and an auction joined with nothing in between: a cell, a map, or a city."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from bs_server.auction.auction import Auction
from bs_server.auction.central import central_policy
from user_agent.fleet.fleet import Fleet
from user_agent.fleet.outcome import FleetOutcome
from user_agent.roaming.fleet import RoamingFleet
from user_agent.roaming.site_prices import SitePrices
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.tasks import TaskView
from whittle_common.model.world import Site, World
from whittle_common.protocol.messages import Offers, Rules
from whittle_edge.simulation.shortcuts import can_skip_idle_slots


class Network:
    """A world's users, and the auction of its sites. `run` it, or `settle` one slot at a time."""

    def __init__(
        self,
        world: World,
        record: bool = False,
        fleet_users: int | None = None,
        site: Site | None = None,
    ) -> None:
        """A fleet has up to `fleet_users`, or everybody. With `site`, only that site is run."""
        scenario, self._slots, self._skips = world.scenario, world.slots, can_skip_idle_slots(world)
        if site is None and len(world.sites) == 1 and world.roaming is None:
            site = world.sites[0]
        rows = np.arange(len(world.devices)) if site is None else site.rows
        self._rows = np.array_split(rows, -(-len(rows) // (fleet_users or len(rows))))
        self._edges = np.cumsum([0, *map(len, self._rows)]).tolist()
        self._keys = world.devices.keys[rows]
        servers = np.array([each.servers for each in world.sites]) if site is None else site.servers
        self._site_prices = None if world.roaming is None else SitePrices.of(world)
        homes = world.homes() if site is None else None
        self.fleets = [self._fleet(world, own, record, servers, homes) for own in self._rows]
        self.auction = Auction(scenario, servers)
        self.prices: Floats | None = np.zeros((world.slots, *np.shape(servers))) if record else None
        """A row per slot, and on a map a column per site."""
        self._central, self._rules = central_policy(scenario, servers), Rules.of(scenario)
        self._names = (
            [name for fleet in self.fleets for name in fleet.names] if self._central else []
        )
        self._handover_heeds_prices = scenario.handover_heeds_prices
        self._announce_band()

    def _fleet(
        self, world: World, rows: Ints, record: bool, servers: int | Ints, homes: Ints | None
    ) -> Fleet:
        if self._site_prices is not None:
            return RoamingFleet(world.part(rows), self._site_prices, record, np.asarray(servers))
        return Fleet(world.part(rows), record, servers, None if homes is None else homes[rows])

    def run(self) -> Iterator[int]:
        """Yields how many slots are done, after each step."""
        while (slot := self.fleets[0].slot) < self._slots:
            until = slot
            if self._skips:
                until = min(self._slots, *[fleet.idle_until() for fleet in self.fleets])
            if until > slot:
                self.auction.rest(until - slot)
                for fleet in self.fleets:
                    fleet.rest(until - slot)
            else:
                self._settle(self.offers())
            yield self.fleets[0].slot

    def view(self) -> TaskView:
        """The open slot, where one fleet has all the users."""
        [fleet] = self.fleets
        return fleet.view(self.auction.prices)

    def offers(self) -> Offers:
        """What the scenario's policy bids in the open slot."""
        prices = self.auction.prices
        parts = [fleet.offers(prices) for fleet in self.fleets]
        if self._central is None:
            return Offers.join(parts)
        return self._central.offers(self.fleets[0].slot, self._names, parts, prices, self._cells())

    def settle(self, offers: Offers) -> Bools:
        """Decide the open slot on offers that need not be the policy's, and let the users act."""
        for fleet, own in zip(self.fleets, offers.split(self._edges), strict=True):
            # This opens the slot, and tells a cloud rule the prices.
            fleet.view(self.auction.prices)
            if isinstance(fleet, RoamingFleet):
                # Under a central policy a user knows only that it could have taken a grant.
                fleet.offered = (
                    dataclasses.replace(own, bidding=fleet.able) if self._central else own
                )
        return self._settle(offers)

    def outcomes(self) -> list[tuple[Ints, FleetOutcome]]:
        """Each fleet's, with its users' rows in the world."""
        return [(rows, f.outcome()) for rows, f in zip(self._rows, self.fleets, strict=True)]

    def _settle(self, offers: Offers) -> Bools:
        slot, auction, band = self.fleets[0].slot, self.auction, self.auction.band
        granted = auction.decide(slot, self._keys, offers, cells=self._cells())
        if self._site_prices is not None and self._handover_heeds_prices:
            self._site_prices.post(slice(None), auction.prices, self._rules)
        if self.prices is not None:
            self.prices[slot] = auction.prices[..., -1]
        for fleet, first, end in zip(self.fleets, self._edges, self._edges[1:], strict=False):
            fleet.end_slot(granted[first:end], None if band is None else band.widths_hz[first:end])
        self._announce_band()
        return granted

    def _cells(self) -> Ints | None:
        cells = [fleet.cells for fleet in self.fleets if fleet.cells is not None]
        return np.concatenate(cells) if cells else None

    def _announce_band(self) -> None:
        if (band := self.auction.band) is not None:
            for fleet in self.fleets:
                fleet.hear(band.terms)
