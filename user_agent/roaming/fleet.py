"""A fleet whose users move, and take their tasks and learners with them from site to site."""

import dataclasses
from functools import partial

import numpy as np

from user_agent.fleet.fleet import Fleet
from user_agent.fleet.lookahead import Lookahead
from user_agent.fleet.outcome import FleetOutcome
from user_agent.fleet.savings import Savings
from user_agent.fleet.sending import OpenSlot
from user_agent.fleet.workload import Started, Workload
from user_agent.roaming.mobility import Mobility
from user_agent.roaming.site_ledger import SiteLedger
from user_agent.roaming.site_prices import SitePrices, worth_mj
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model import energy
from whittle_common.model.channel import true_link
from whittle_common.model.devices import Devices
from whittle_common.model.itinerary import Itinerary
from whittle_common.model.trace import Trace
from whittle_common.model.world import World
from whittle_common.protocol.messages import Offers


class RoamingFleet(Fleet):
    """Its users choose their sites as each slot opens, by what `site_prices` then says."""

    def __init__(
        self,
        world: World,
        site_prices: SitePrices,
        recording: bool = False,
        servers: Ints | None = None,
    ) -> None:
        """With `servers`, each site's, prices and a band's terms are given by site too."""
        assert world.roaming is not None
        self._site_prices, self._start = site_prices, world
        self._speeds_ghz, self._by_site = world.roaming.server_ghz, servers is not None
        if self._speeds_ghz is not None:
            # Better refused now than when the first user gets there.
            for extreme_ghz in (self._speeds_ghz.min(), self._speeds_ghz.max()):
                world.devices.served_at(np.full(len(world.devices), extreme_ghz))
        super().__init__(world, recording, servers)

    def _reset(self) -> None:
        self._world = self._start
        self._mobility = Mobility(self._world, self._site_prices)
        self.cells = self._mobility.site if self._by_site else None
        self._site_ledger = SiteLedger(len(self.names), len(self._site_prices.up), self._recording)
        self._stepped = -1
        self.offered: Offers | None = None
        """What the users bid in the open slot, or else in the last."""
        super()._reset()

    def _make_savings(self) -> Savings:
        self._moving = _MovingSavings(
            self._world, self._mobility, self._workload, self._site_ledger
        )
        return self._moving

    @property
    def sites(self) -> Ints:
        """Each user's site in the slot that comes next. Once asked for, the choice stands."""
        mobility = self._mobility
        if self._stepped < self.slot:
            self._stepped = self.slot
            rows, left = mobility.step(self.slot, self._unmet_mj())
            if len(rows):
                so_far = np.vstack([self.totals[:, rows], self._grant_counts[rows]])
                self._site_ledger.hand_over(self.slot, rows, left, mobility.site[rows], so_far)
                self._follow_speeds()
            self._site_ledger.attend(mobility.site, mobility.present)
        return mobility.site

    def offers(self, prices: Floats) -> Offers:
        self.offered = super().offers(prices)
        return self.offered

    def outcome(self) -> FleetOutcome:
        outcome, mobility = super().outcome(), self._mobility
        counts = {"handovers": mobility.handovers, "ping_pongs": mobility.ping_pongs}
        site_totals = self._site_ledger.totals(mobility.site)
        return dataclasses.replace(outcome, counts=outcome.counts | counts, site_totals=site_totals)

    def _follow_speeds(self) -> None:
        if self._speeds_ghz is not None:
            devices = self._world.devices.served_at(self._speeds_ghz[self._mobility.site])
            self._world = dataclasses.replace(self._world, devices=devices)
            self._workload.speedup = devices.speedup
            self._moving.follow(devices)

    def _unmet_mj(self) -> Floats:
        offered, self.offered = self.offered, None
        if offered is None or not self._world.scenario.handover_heeds_prices:
            return np.zeros(len(self.names))
        waiting = ~self.last.granted & (self._workload.subtasks_left > 0)
        return np.where(waiting, worth_mj(offered, self.bidder), 0)

    def _open_slot(self) -> OpenSlot:
        _ = self.sites
        return super()._open_slot()


class _MovingSavings(Savings):
    """A task keeps its fade, while its user's distance changes."""

    def __init__(
        self, world: World, mobility: Mobility, workload: Workload, site_ledger: SiteLedger
    ) -> None:
        super().__init__(world)
        self._world, self._mobility = world, mobility
        self._workload, self._site_ledger = workload, site_ledger
        self._faded_at = np.zeros(len(world.devices), np.int64)
        self._distance_m = mobility.distance_m

    @property
    def reachable(self) -> Bools:
        return super().reachable & self._mobility.served

    def follow(self, devices: Devices) -> None:
        """The same users, some of them now at a site of another speed."""
        self._devices = devices
        self._channel = Lookahead(len(devices), partial(true_link, devices, self._radio))

    def links_at_arrival(self, tasks: Trace) -> Floats:
        devices, roaming = self._devices, self._world.roaming
        moves = self._site_ledger.totals(self._mobility.site).moves
        assert moves is not None and roaming is not None
        itinerary, when = Itinerary(self._world, moves), (tasks.user, tasks.arrival)
        link = true_link(devices, self._radio, *when, itinerary.distance_m(*when))
        if roaming.server_ghz is not None and devices.scenario.savings == "physical":
            cpu_ghz = devices.columns["cpu_ghz"][tasks.user]
            then = energy.speedup(cpu_ghz, roaming.server_ghz[itinerary.site(*when)])
            link[0] *= then / devices.speedup[tasks.user]
        return link

    def _fade(self, started: Started) -> None:
        rows, distance_m = started.rows, self._mobility.distance_m
        self._faded_at[rows] = started.arrival
        if distance_m is not self._distance_m:
            rows, self._distance_m = self._workload.subtasks_left.nonzero()[0], distance_m
        if len(rows):
            link = true_link(self._devices, None, rows, self._faded_at[rows], distance_m[rows])
            self._take(rows, link)
