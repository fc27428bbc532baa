"""Where users are in each slot. Measured or generated, a path is a row of straight legs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from whittle_common.base.arrays import Floats, Ints, Keys
from whittle_common.model.geography import Places
from whittle_common.model.randomness import Purpose, uniform

_SIXTH = np.pi / 3


class Paths(Protocol):
    """Every user's path, as a pure function of the user. Times are in slots."""

    def start(self) -> tuple[Floats, Places]:
        """Each user's first fix."""

    def following(self, rows: Ints, leg: Ints, time: Floats, at: Places) -> tuple[Floats, Places]:
        """Where and when a leg ends that begins at this fix. Never, for a user that stays."""

    def part(self, rows: Ints) -> "Paths": ...


@dataclass(frozen=True)
class Tracks:
    """Measured fixes, and the stretch of them that is each user's."""

    times: Floats
    places: Places
    first: Ints
    count: Ints

    def start(self) -> tuple[Floats, Places]:
        return self.times[self.first], self.places[self.first]

    def following(self, rows: Ints, leg: Ints, time: Floats, at: Places) -> tuple[Floats, Places]:
        last = self.count[rows] - 1
        fix = self.first[rows] + np.minimum(leg + 1, last)
        return np.where(leg < last, self.times[fix], np.inf), self.places[fix]

    def part(self, rows: Ints) -> "Tracks":
        count = self.count[rows]
        first = np.cumsum(count) - count
        fixes = np.arange(count.sum()) + np.repeat(self.first[rows] - first, count)
        return Tracks(self.times[fixes], self.places[fixes], first, count)


@dataclass(frozen=True)
class Coverage:
    """The ground that a map covers: a hexagon around each site."""

    sites: Places
    spacing_m: float

    def draw(self, keys: Keys, number: int | Ints) -> Places:
        """A place for each user, equally likely anywhere in any hexagon."""
        site, third, along, across = (uniform(keys, Purpose.WAYPOINT, number, n) for n in range(4))
        # A hexagon is three rhombi, each spanned by two corners that are not neighbours.
        corner = (np.floor(3 * third) * 2 + 0.5) * _SIXTH
        east = along * np.cos(corner) + across * np.cos(corner + 2 * _SIXTH)
        north = along * np.sin(corner) + across * np.sin(corner + 2 * _SIXTH)
        radius_m = self.spacing_m / np.sqrt(3)
        middle = self.sites[(site * len(self.sites)).astype(np.int64)]
        return middle.shifted(radius_m * east, radius_m * north)


@dataclass(frozen=True)
class Waypoints:
    """Random waypoints: straight to a place that is drawn, at a speed that is drawn, and on."""

    keys: Keys
    origins: Places
    coverage: Coverage
    metres_a_slot: tuple[float, float]

    def start(self) -> tuple[Floats, Places]:
        return np.zeros(len(self.keys)), self.origins

    def following(self, rows: Ints, leg: Ints, time: Floats, at: Places) -> tuple[Floats, Places]:
        low, high = self.metres_a_slot
        speed = low + (high - low) * uniform(self.keys[rows], Purpose.SPEED, leg)
        goal = self.coverage.draw(self.keys[rows], leg + 1)
        with np.errstate(divide="ignore", over="ignore"):
            return time + at.distance_m(goal) / speed, goal

    def part(self, rows: Ints) -> "Waypoints":
        return Waypoints(self.keys[rows], self.origins[rows], self.coverage, self.metres_a_slot)


class Walk:
    """Users on their way. Before its first fix and after its last, a user is held at that fix."""

    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        times, places = paths.start()
        self._in_metres = places.in_metres
        self._began, self._ends = times.copy(), times.copy()
        self._from = np.stack([places.east, places.north])
        self._to, self._velocity = self._from.copy(), np.zeros_like(self._from)
        self._leg = np.zeros(len(times), np.int64)

    def at(self, slot: int) -> Places:
        """At the start of a slot. There is no going back to an earlier one."""
        rows = (self._ends <= slot).nonzero()[0]
        while len(rows):
            self._turn(rows)
            rows = rows[self._ends[rows] <= slot]
        return self._places(self._from + self._velocity * (slot - self._began))

    def _turn(self, rows: Ints) -> None:
        time, here = self._ends[rows], self._places(self._to[:, rows])
        ends, goal = self._paths.following(rows, self._leg[rows], time, here)
        self._began[rows], self._from[:, rows] = time, self._to[:, rows]
        self._ends[rows], self._to[:, rows] = ends, (goal.east, goal.north)
        way = np.stack([here.eastward_to(goal), goal.north - here.north])
        self._velocity[:, rows] = way / np.maximum(ends - time, 1e-12)
        self._leg[rows] += 1

    def _places(self, both: Floats) -> Places:
        return Places(both[0], both[1], self._in_metres)


@dataclass(frozen=True)
class Fixes:
    """What a movement file holds: by user, and within a user by time, with no time twice."""

    names: list[str]
    count: Ints
    times: Floats
    """In slots."""
    places: Places

    @cached_property
    def first(self) -> Ints:
        return np.cumsum(self.count) - self.count

    @property
    def stay(self) -> Ints:
        """Two rows: the first and the last slot that opens while each user is there."""
        first, last = self.times[self.first], self.times[self.first + self.count - 1]
        return np.stack([np.ceil(first), np.floor(last)]).astype(np.int64)

    def middle(self) -> Places:
        """Of the middles of the users' ranges, which do not depend on how often each has a fix."""
        origins = self.places[self.first]
        east = origins[np.repeat(np.arange(len(origins)), self.count)].eastward_to(self.places)
        east, north = (
            (np.minimum.reduceat(axis, self.first) + np.maximum.reduceat(axis, self.first)) / 2
            for axis in (east, self.places.north)
        )
        return Places(origins.east + east, north, origins.in_metres).middle()
