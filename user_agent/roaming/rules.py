"""The handover rules. Each tells every user, from what that user can know, where to be."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from user_agent.roaming.site_prices import SitePrices
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model import energy
from whittle_common.model.geography import Places, squared_chords
from whittle_common.model.neighbours import Neighbours
from whittle_common.model.randomness import Purpose, uniform
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import World

NEAR_SITES = 8
"""A user's nearest site, and those nearest to that."""
_MARGIN = 0.3
"""The share of its own site's cost that a user must save to leave."""
_LATEST_WEIGHT, _HASTE = 0.6, 4.0
"""Where a handover costs no slot: the weight of the last price, and the chance of moving over the
share that moving saves."""
_WARY_HASTE = 0.5
"""Where it costs one, only a lasting difference pays."""


@dataclass(frozen=True)
class Sight:
    """Where the users are as a slot opens."""

    slot: int
    points: Floats
    site: Ints
    """The one that each is attached to."""
    nearest: Ints
    unmet_mj: Floats
    """What each bid in vain in the last slot, for a task that it still has; otherwise 0."""


class Ranging:
    """How far points are from sites."""

    def __init__(self, sites: Places) -> None:
        self.sites, self._points = sites, sites.points()

    def __call__(self, points: Floats, sites: Ints) -> Floats:
        return self.sites.metres(np.sqrt(squared_chords(points, self._points.take(sites, axis=1))))


class Rule(Protocol):
    def __call__(self, sight: Sight) -> Ints: ...


def outage_slots(scenario: Scenario) -> int:
    """Without service after a handover."""
    return int(scenario.in_slots(scenario.handover_ms) + 0.5)


def nearest(sight: Sight) -> Ints:
    """Always the nearest site."""
    return sight.nearest


class Hysteresis:
    """3GPP's event A3, on the mean path gain: a neighbour is better by a margin, for a while."""

    def __init__(self, world: World, ranging: Ranging) -> None:
        self._scenario, self._ranging = world.scenario, ranging
        self._margin = energy.from_decibels(world.scenario.hysteresis_db)
        self._trigger_slots = math.ceil(world.scenario.in_slots(world.scenario.trigger_ms))
        self._beaten_for = np.zeros(len(world.devices), np.int64)

    def __call__(self, sight: Sight) -> Ints:
        rows = (sight.nearest != sight.site).nonzero()[0]
        points = sight.points.take(rows, axis=1)
        own, other = (
            energy.path_gain(self._scenario, self._ranging(points, sites[rows]))
            for sites in (sight.site, sight.nearest)
        )
        beaten = np.zeros(len(sight.site), bool)
        beaten[rows] = other > own * self._margin
        self._beaten_for = (self._beaten_for + 1) * beaten
        leaving = self._beaten_for > self._trigger_slots
        self._beaten_for[leaving] = 0
        return np.where(leaving, sight.nearest, sight.site)


class Priced:
    """To a near site where a grant costs less: its price, and the energy of sending there.

    If all who could gain took the cheapest site at once, they would crowd it and come back. So
    only users that were outbid move, each by chance, and they spread over all the better sites.
    """

    def __init__(self, world: World, ranging: Ranging, board: SitePrices) -> None:
        self._devices, self._ranging, self._board = world.devices, ranging, board
        self._distance_counts = world.scenario.savings == "physical" and world.radio is None
        wary = outage_slots(world.scenario) > 0
        self._latest_weight, self._haste = (0.0, _WARY_HASTE) if wary else (_LATEST_WEIGHT, _HASTE)
        self._near = Neighbours(ranging.sites, NEAR_SITES)(ranging.sites.points())[0]
        assert world.roaming is not None
        self._chosen_near = world.roaming.homes.copy()
        """The site that was nearest when each user chose its own."""

    def __call__(self, sight: Sight) -> Ints:
        board, chosen = self._board, sight.site.copy()
        price_mj = board.usual_mj + self._latest_weight * (board.latest_mj - board.usual_mj)
        price_mj[~(board.serving & board.up)] = np.inf
        if len(rows := (sight.nearest != self._chosen_near).nonzero()[0]):
            chosen[rows] = self._following(sight, rows, price_mj)
        if len(rows := ((sight.unmet_mj > 0) & (chosen == sight.site)).nonzero()[0]):
            chosen[rows] = self._outbid(sight, rows, price_mj)
        settled = (chosen != sight.site) | (chosen == sight.nearest)
        self._chosen_near[settled] = sight.nearest[settled]
        return chosen

    def _following(self, sight: Sight, rows: Ints, price_mj: Floats) -> Ints:
        """A user on new ground takes the site there, as soon as that is no dearer than its own."""
        sites = np.column_stack([sight.nearest[rows], sight.site[rows]])
        cost_mj = self._cost_mj(sight, rows, sites, price_mj)
        return np.where(cost_mj[:, 0] <= cost_mj[:, 1], sites[:, 0], sites[:, 1])

    def _outbid(self, sight: Sight, rows: Ints, price_mj: Floats) -> Ints:
        chosen, ground = sight.site[rows], sight.nearest[rows]
        # A site that cannot serve is dearer than any other.
        own_mj = np.clip(self._cost_mj(sight, rows, chosen[:, None], price_mj)[:, 0], 1e-300, 1e300)
        most_mj = np.minimum(own_mj * (1 - _MARGIN), sight.unmet_mj[rows])
        scale_mj = np.where(own_mj < 1e300, own_mj, most_mj)
        luck = uniform(self._devices.keys[rows], Purpose.HANDOVER, sight.slot)
        enough_mj = luck * scale_mj * (NEAR_SITES / self._haste)
        # Most would stay even if every site were as cheap as the cheapest, and as near as can be.
        cheapest_mj = price_mj[self._near].min(axis=1)[ground]
        keen = ((most_mj - cheapest_mj) * NEAR_SITES > enough_mj).nonzero()[0]
        rows, near = rows[keen], self._near[ground[keen]]
        gains_mj = most_mj[keen, None] - self._cost_mj(sight, rows, near, price_mj)
        running_mj = np.maximum(gains_mj, 0).cumsum(axis=1)
        which = uniform(self._devices.keys[rows], Purpose.HANDOVER, sight.slot, draw=1)
        pick = (running_mj < which[:, None] * running_mj[:, -1:]).sum(axis=1)
        leaving = running_mj[:, -1] > enough_mj[keen]
        chosen[keen[leaving]] = near[leaving, pick[leaving]]
        return chosen

    def _cost_mj(self, sight: Sight, rows: Ints, sites: Ints, price_mj: Floats) -> Floats:
        """Of a grant at each of a row of sites per user."""
        if not self._distance_counts:
            return price_mj[sites]
        devices, users = self._devices, rows[:, None]
        snr = devices.mean_snr_at(users, self._ranging(sight.points.take(users, axis=1), sites))
        link = (devices.power_w[users], energy.rate_bps(devices.scenario, snr))
        with np.errstate(divide="ignore", over="ignore"):
            return price_mj[sites] - energy.saving_mj(np.zeros(1), devices.grant_bits[users], *link)


def make_rule(world: World, ranging: Ranging, board: SitePrices) -> Rule:
    if world.scenario.handover == "priced":
        return Priced(world, ranging, board)
    return Hysteresis(world, ranging) if world.scenario.handover == "hysteresis" else nearest
