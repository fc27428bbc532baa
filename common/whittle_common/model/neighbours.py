"""The sites nearest to a place: exactly, but mostly without a look at all of them.

A k-d tree would do, but an agent has no SciPy, and a user that moves knows a good place to start.
"""

import math

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.geography import Places, squared_chords

_PAIRS_AT_ONCE = 200_000
_HOPS = 6
_ROUNDING = 1 + 1e-9


class Neighbours:
    """Finds each point's `count` nearest sites. Of equals, the first in the file is the nearer."""

    def __init__(self, sites: Places, count: int) -> None:
        self._sites = sites.points()
        self._all = np.arange(len(sites))
        self.count = min(count, len(sites))
        self._around = np.zeros((len(sites), min(5 * count + 3, len(sites) - 1)), np.int64)
        """The sites around each site, worked out when first needed."""
        self._clear = np.full(len(sites), np.nan)
        """How far from each site the nearest one is that `_around` leaves out."""

    def __call__(self, points: Floats, hints: Ints | None = None) -> tuple[Ints, Floats]:
        """Sites and chords, with a row per point, nearest first. `hints` are sites close by."""
        users, sites = points.shape[1], len(self._all)
        if users * sites <= _PAIRS_AT_ONCE // 50 or self._around.shape[1] >= sites - 1:
            return self._among(points, self._all, self.count)
        if hints is None:
            hints = self._among(points, self._all[:: math.isqrt(sites) // 2], 1)[0][:, 0]
        found, chords = np.zeros((users, self.count), np.int64), np.zeros((users, self.count))
        unsure = np.arange(users)
        for _ in range(_HOPS):
            here = points[:, unsure]
            self._survey(hints)
            near, lengths = self._among(here, self._around[hints], self.count)
            found[unsure], chords[unsure] = near, lengths
            # By the triangle inequality, no site that was left out can be nearer than this.
            unseen = self._clear[hints] - np.sqrt(squared_chords(here, self._sites[:, hints]))
            doubtful = lengths[:, -1] * _ROUNDING >= unseen
            found[unsure[doubtful], 0] = -1
            hopeful = doubtful & (near[:, 0] != hints)
            unsure, hints = unsure[hopeful], near[hopeful, 0]
        rest = (found[:, 0] < 0).nonzero()[0]
        found[rest], chords[rest] = self._among(points[:, rest], self._all, self.count)
        return found, chords

    def _survey(self, sites: Ints) -> None:
        if len(new := np.unique(sites[np.isnan(self._clear[sites])])):
            near, chords = self._among(self._sites[:, new], self._all, self._around.shape[1] + 1)
            self._around[new], self._clear[new] = np.sort(near[:, :-1]), chords[:, -1]

    def _among(self, points: Floats, sites: Ints, count: int) -> tuple[Ints, Floats]:
        """`sites` are in ascending order: the same for every point, or a row for each."""
        users = points.shape[1]
        found, squared = np.zeros((users, count), np.int64), np.zeros((users, count))
        step = max(1, _PAIRS_AT_ONCE // sites.shape[-1])
        for first in range(0, users, step):
            part = slice(first, first + step)
            own = sites[part] if sites.ndim == 2 else sites[None]
            table = squared_chords(points[:, part, None], self._sites.take(own, axis=1))
            rows, own = np.arange(len(table)), np.broadcast_to(own, table.shape)
            for place in range(count):
                best = table.argmin(axis=1)
                found[part, place], squared[part, place] = own[rows, best], table[rows, best]
                table[rows, best] = np.inf
        return found, np.sqrt(squared)


def nearest_sites(users: Places, sites: Places) -> tuple[Ints, Floats]:
    """Each user's nearest site, and its distance in metres."""
    found, chords = Neighbours(sites, 1)(users.points())
    return found[:, 0], sites.metres(chords[:, 0])


class NearestSite:
    """Follows users that move, and looks again only for those that have gone far enough."""

    def __init__(self, sites: Places, points: Floats, hints: Ints) -> None:
        self._two_nearest = Neighbours(sites, 2)
        self._site = hints.copy()
        self._seen_from = points.copy()
        self._leeway = np.zeros(len(hints))
        """The squared chord from `_seen_from` within which no other site can be as near."""

    def __call__(self, points: Floats) -> Ints:
        """The same array every time, changed in place."""
        rows = (squared_chords(points, self._seen_from) >= self._leeway).nonzero()[0]
        if len(rows):
            self._seen_from[:, rows] = here = points[:, rows]
            found, chords = self._two_nearest(here, self._site[rows])
            self._site[rows] = found[:, 0]
            self._leeway[rows] = (np.maximum(chords[:, -1] / _ROUNDING - chords[:, 0], 0) / 2) ** 2
        return self._site
