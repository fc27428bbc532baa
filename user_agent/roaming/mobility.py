"""Moves users over the map, and from site to site, a slot at a time."""

import dataclasses

import numpy as np

from user_agent.roaming.rules import HandoverView, Ranging, make_rule, outage_slots
from user_agent.roaming.site_prices import SitePrices
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.movement import Walk
from whittle_common.model.neighbours import NearestSite
from whittle_common.model.world import World

PING_PONG_SLOTS = 5
"""A handover back to the site before, after a stay no longer than this, is a ping-pong."""


class Mobility:
    """Where some users are, and at which sites. After `step`, the attributes describe that slot."""

    def __init__(self, world: World, site_prices: SitePrices) -> None:
        assert world.roaming is not None
        roaming, users = world.roaming, len(world.devices)
        self._devices, self._site_prices = world.devices, site_prices
        self._ranging = Ranging(roaming.sites)
        self._rule = make_rule(world)
        self._walk = None if roaming.paths is None else Walk(roaming.paths)
        self._points, self._nearest = roaming.origins.points(), roaming.homes
        self._finder = NearestSite(roaming.sites, self._points, roaming.homes)
        self._outage_slots = outage_slots(world.scenario)
        self._came_from = np.full(users, -1)
        self._came_at = np.full(users, -self._outage_slots - PING_PONG_SLOTS - 1)
        self.site: Ints = roaming.homes.copy()
        """Changed in place."""
        self.distance_m: Floats = self._ranging(self._points, self.site)
        self.present: Bools = np.ones(users, bool)
        self.served: Bools = self.present
        """Present, and not in the middle of a handover."""
        self.handovers, self.ping_pongs = np.zeros((2, users), np.int64)

    def step(self, slot: int, unmet_mj: Floats) -> tuple[Ints, Ints]:
        """Returns the users that changed sites, and the sites that they left."""
        if self._walk is not None:
            self._points = self._walk.at(slot).points()
            self._nearest = self._finder(self._points)
        self.present = self._devices.present(slot)
        view = HandoverView(
            slot=slot,
            names=self._devices.names,
            site=self.site,
            nearest=self._nearest,
            unmet_mj=unmet_mj,
            sites=self._site_prices,
            keys=self._devices.keys,
            points=self._points,
            ranging=self._ranging,
        )
        chosen = self._choose(view)
        rows = ((chosen != self.site) & self.present).nonzero()[0]
        left = self.site[rows]
        if len(rows):
            soon = slot - self._came_at[rows] <= PING_PONG_SLOTS
            self.ping_pongs[rows] += soon & (chosen[rows] == self._came_from[rows])
            self.handovers[rows] += 1
            self.site[rows], self._came_from[rows], self._came_at[rows] = chosen[rows], left, slot
        if self._walk is not None or len(rows):
            self.distance_m = self._ranging(self._points, self.site)
        self.served = self.present & (self._came_at <= slot - self._outage_slots)
        return rows, left

    def _choose(self, view: HandoverView) -> Ints:
        up = self._site_prices.up
        if up.all():
            return self._rule(view)
        if not up.any():
            return self.site
        living = up.nonzero()[0]
        nearest = living[self._ranging(self._points[:, :, None], living[None]).argmin(axis=1)]
        chosen = self._rule(dataclasses.replace(view, nearest=nearest))
        return np.where(up[chosen], chosen, nearest)
