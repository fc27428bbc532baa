"""The handover rules. Each tells every user, from what that user can know, where to be."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from user_agent.roaming.board import Board
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model import energy
from whittle_common.model.geography import Places, squared_chords
from whittle_common.model.neighbours import Neighbours
from whittle_common.model.randomness import Purpose, uniform
from whittle_common.model.world import World

NEAR_SITES = 8
LOOK_CHANCE = 0.05
MARGIN = 0.2


@dataclass(frozen=True)
class Sight:
    """Where the users are as a slot opens."""

    slot: int
    points: Floats
    site: Ints
    """The one that each is attached to."""
    nearest: Ints


class Ranging:
    """How far points are from sites."""

    def __init__(self, sites: Places) -> None:
        self.sites, self._points = sites, sites.points()

    def __call__(self, points: Floats, sites: Ints) -> Floats:
        return self.sites.metres(np.sqrt(squared_chords(points, self._points.take(sites, axis=1))))


class Rule(Protocol):
    def __call__(self, sight: Sight) -> Ints: ...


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
        own, other = (
            energy.path_gain(self._scenario, self._ranging(sight.points[:, rows], sites[rows]))
            for sites in (sight.site, sight.nearest)
        )
        beaten = np.zeros(len(sight.site), bool)
        beaten[rows] = other > own * self._margin
        self._beaten_for = (self._beaten_for + 1) * beaten
        leaving = self._beaten_for > self._trigger_slots
        self._beaten_for[leaving] = 0
        return np.where(leaving, sight.nearest, sight.site)


class Priced:
    """To the near site where a grant costs least: its price, and the energy of sending there.

    If all who could gain moved at once, they would crowd the same site and come back. So a user
    looks around only now and then, and wants a clear gain.
    """

    def __init__(self, world: World, ranging: Ranging, board: Board) -> None:
        self._devices, self._ranging, self._board = world.devices, ranging, board
        self._distance_counts = world.scenario.savings == "physical" and world.radio is None
        self._near = Neighbours(ranging.sites, NEAR_SITES)
        self._was_nearest: Ints | None = None

    def __call__(self, sight: Sight) -> Ints:
        looking = uniform(self._devices.keys, Purpose.HANDOVER, sight.slot) < LOOK_CHANCE
        if self._was_nearest is not None:
            # New ground is worth a look, or a fast user would be left behind by its own site.
            looking |= sight.nearest != self._was_nearest
        self._was_nearest = sight.nearest.copy()
        rows = looking.nonzero()[0]
        if not len(rows):
            return sight.site
        sites, chords = self._near(sight.points[:, rows], sight.nearest[rows])
        cost_mj = self._cost_mj(rows, sites, self._ranging.sites.metres(chords))
        best = np.arange(len(rows)), cost_mj.argmin(axis=1)
        own = sites == sight.site[rows, None]
        own_mj = np.where(own, cost_mj, np.inf).min(axis=1)
        leaving = (cost_mj[best] < own_mj * (1 - MARGIN)) | ~own.any(axis=1)
        chosen = sight.site.copy()
        chosen[rows[leaving]] = sites[best][leaving]
        return chosen

    def _cost_mj(self, rows: Ints, sites: Ints, distance_m: Floats) -> Floats:
        board, devices, users = self._board, self._devices, rows[:, None]
        cost_mj = np.where(board.serving & board.up, board.price_mj, np.inf)[sites]
        if self._distance_counts:
            rate = energy.rate_bps(devices.scenario, devices.mean_snr_at(users, distance_m))
            with np.errstate(divide="ignore", over="ignore"):
                cost_mj -= energy.saving_mj(
                    np.zeros(1), devices.grant_bits[users], devices.power_w[users], rate
                )
        return cost_mj


def make_rule(world: World, ranging: Ranging, board: Board) -> Rule:
    if world.scenario.handover == "priced":
        return Priced(world, ranging, board)
    return Hysteresis(world, ranging) if world.scenario.handover == "hysteresis" else nearest
