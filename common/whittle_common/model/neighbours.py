"""The sites nearest to a place: exactly, but mostly without a look at all of them.

A k-d tree would do, but an agent has no SciPy, and a user that moves knows a good place to start.
"""

import math

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.geography import Places, squared_chords

_PAIRS_AT_ONCE = 50_000
_FEW_PAIRS = 4000
_HOPS = 6
_ROUNDING = 1 + 1e-9


class Neighbours:
    """Finds each point's `count` nearest sites. Of equals, the first in the file is the nearer."""

    def __init__(self, sites: Places, count: int) -> None:
        self._sites = sites.points()
        self._all = np.arange(len(sites))
        self.count = min(count, len(sites))
        self._around = np.zeros((len(sites), min(4 * count + 3, len(sites) - 1)), np.int64)
        """The sites around each site, worked out when first needed."""
        self._clear = np.full(len(sites), np.nan)
        """How far from each site the nearest one is that `_around` leaves out."""

    def __call__(self, points: Floats, hints: Ints | None = None) -> tuple[Ints, Floats]:
        """Sites and chords, with a row per point, nearest first. `hints` are sites close by."""
        users, sites = points.shape[1], len(self._all)
        if users * sites <= _FEW_PAIRS or self._around.shape[1] >= sites - 1:
            return self._among(points, self._all, self.count)
        if hints is None:
            hints = self._among(points, self._all[:: math.isqrt(sites) // 2], 1)[0][:, 0]
        return self._from(hints, points, _HOPS)

    def _from(self, hints: Ints, points: Floats, hops: int) -> tuple[Ints, Floats]:
        """Look around the hints. Where that may not do, around the best so far, or everywhere."""
        self._survey(hints)
        found, chords = self._among(points, self._around.take(hints, axis=0), self.count)
        # By the triangle inequality, no site that was left out can be nearer than this.
        unseen = self._clear[hints] - np.sqrt(squared_chords(points, self._sites.take(hints, 1)))
        doubtful = (chords[:, -1] * _ROUNDING >= unseen).nonzero()[0]
        hopeful = (found[doubtful, 0] != hints[doubtful]) & (hops > 0)
        if len(rows := doubtful[hopeful]):
            found[rows], chords[rows] = self._from(found[rows, 0], points.take(rows, 1), hops - 1)
        if len(rows := doubtful[~hopeful]):
            found[rows], chords[rows] = self._among(points.take(rows, 1), self._all, self.count)
        return found, chords

    def _survey(self, sites: Ints) -> None:
        if len(new := np.bincount(sites[np.isnan(self._clear[sites])]).nonzero()[0]):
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
            starts, flat = np.arange(0, table.size, table.shape[1]), table.reshape(-1)
            for place in range(count):
                best = table.argmin(axis=1)
                cell = starts + best
                found[part, place] = own.take(cell if sites.ndim == 2 else best)
                squared[part, place], flat[cell] = flat[cell], np.inf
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
            here = points.take(rows, axis=1)
            for axis, values in zip(self._seen_from, here, strict=True):
                axis[rows] = values
            found, chords = self._two_nearest(here, self._site[rows])
            self._site[rows] = found[:, 0]
            self._leeway[rows] = (np.maximum(chords[:, -1] / _ROUNDING - chords[:, 0], 0) / 2) ** 2
        return self._site
