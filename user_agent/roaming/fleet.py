"""A fleet whose users move, and take their tasks and learners with them from site to site."""

import dataclasses
from functools import partial

import numpy as np

from user_agent.fleet.account import Account
from user_agent.fleet.fleet import Fleet
from user_agent.fleet.lookahead import Lookahead
from user_agent.fleet.savings import Savings
from user_agent.fleet.workload import Started, Workload
from user_agent.roaming.roamer import Roamer
from user_agent.roaming.site_prices import SitePrices, worth_mj
from user_agent.roaming.stays import StayBook
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model import energy
from whittle_common.model.channel import true_link
from whittle_common.model.devices import Devices
from whittle_common.model.itinerary import Itinerary
from whittle_common.model.trace import Trace
from whittle_common.model.world import World
from whittle_common.protocol.messages import Offers


class RoamingFleet(Fleet):
    def __init__(self, world: World, board: SitePrices, recording: bool = False) -> None:
        assert world.roaming is not None
        self._board, self._start, self._speeds_ghz = board, world, world.roaming.server_ghz
        if self._speeds_ghz is not None:
            # Better refused now than when the first user gets there.
            for extreme_ghz in (self._speeds_ghz.min(), self._speeds_ghz.max()):
                world.devices.served_at(np.full(len(world.devices), extreme_ghz))
        super().__init__(world, recording)

    def _reset(self) -> None:
        self._world = self._start
        super()._reset()
        self._roamer = Roamer(self._world, self._board)
        self._savings = self._moving = _MovingSavings(self._world, self._roamer, self._workload)
        self._book = StayBook(len(self.names), len(self._board.up), self._recording)
        self._stepped = -1
        self._offered: Offers | None = None

    @property
    def sites(self) -> Ints:
        """Each user's site in the slot that comes next. Once asked for, the choice stands."""
        roamer = self._roamer
        if self._stepped < self.slot:
            self._stepped = self.slot
            rows, left = roamer.step(self.slot, self._unmet_mj())
            if len(rows):
                so_far = np.vstack([self.totals[:, rows], self._grant_counts[rows]])
                self._book.hand_over(self.slot, rows, left, roamer.site[rows], so_far)
                self._follow_speeds()
            self._book.attend(roamer.site, roamer.present)
        return roamer.site

    def offers(self, prices: Floats) -> Offers:
        self._offered = super().offers(prices)
        return self._offered

    def offers_at_own_sites(self, prices: Floats) -> Offers:
        """`prices` has a row per site."""
        self.cells = self.sites
        return self.offers(prices)

    def account(self) -> Account:
        account, roamer = super().account(), self._roamer
        counts = account.counts | {"handovers": roamer.handovers, "ping_pongs": roamer.ping_pongs}
        return dataclasses.replace(account, counts=counts, stays=self._book.stays(roamer.site))

    def _links_at_arrival(self, tasks: Trace) -> Floats:
        world, moves = self._world, self._book.stays(self._roamer.site).moves
        assert moves is not None
        itinerary, when = Itinerary(world, moves), (tasks.user, tasks.arrival)
        distance_m = itinerary.distance_m(*when)
        link = true_link(world.devices, world.radio, *when, distance_m)
        if self._speeds_ghz is not None and world.scenario.savings == "physical":
            cpu_ghz = world.devices.columns["cpu_ghz"][tasks.user]
            then = energy.speedup(cpu_ghz, self._speeds_ghz[itinerary.site(*when)])
            link[0] *= then / world.devices.speedup[tasks.user]
        return link

    def _follow_speeds(self) -> None:
        if self._speeds_ghz is not None:
            devices = self._world.devices.served_at(self._speeds_ghz[self._roamer.site])
            self._world = dataclasses.replace(self._world, devices=devices)
            self._workload.speedup = devices.speedup
            self._moving.follow(devices)

    def _unmet_mj(self) -> Floats:
        offered, self._offered = self._offered, None
        if offered is None or self._world.scenario.handover != "priced":
            return np.zeros(len(self.names))
        waiting = ~self._last.granted & (self._workload.subtasks_left > 0)
        return np.where(waiting, worth_mj(offered, self._bidder.rules), 0)

    def _open_slot(self) -> None:
        _ = self.sites
        super()._open_slot()


class _MovingSavings(Savings):
    """A task keeps its fade, while its user's distance changes."""

    def __init__(self, world: World, roamer: Roamer, workload: Workload) -> None:
        super().__init__(world)
        self._roamer, self._workload = roamer, workload
        self._faded_at = np.zeros(len(world.devices), np.int64)
        self._distance_m = roamer.distance_m

    @property
    def reachable(self) -> Bools:
        return super().reachable & self._roamer.served

    def follow(self, devices: Devices) -> None:
        """The same users, some of them now at a site of another speed."""
        self._devices = devices
        self._channel = Lookahead(len(devices), partial(true_link, devices, self._radio))

    def _fade(self, started: Started) -> None:
        rows, distance_m = started.rows, self._roamer.distance_m
        self._faded_at[rows] = started.arrival
        if distance_m is not self._distance_m:
            rows, self._distance_m = self._workload.subtasks_left.nonzero()[0], distance_m
        if len(rows):
            link = true_link(self._devices, None, rows, self._faded_at[rows], distance_m[rows])
            self._take(rows, link)
