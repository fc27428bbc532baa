"""Maps: which site each user attaches to, and how far away it is."""

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.records import SiteRows

EARTH_RADIUS_M = 6_371_008.8
_PAIRS_AT_ONCE = 2_000_000


def _on_sphere(latitude: Floats, longitude: Floats) -> Floats:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def nearest_sites(latitude: Floats, longitude: Floats, sites: SiteRows) -> tuple[Ints, Floats]:
    """Each user's nearest site (the first of equals), and its great-circle distance in metres."""
    users, masts = _on_sphere(latitude, longitude), _on_sphere(sites.latitude, sites.longitude)
    nearest, chords = [], []
    step = max(1, _PAIRS_AT_ONCE // len(sites.names))
    for first in range(0, len(latitude), step):
        squared = ((users[:, first : first + step, None] - masts[:, None, :]) ** 2).sum(axis=0)
        nearest.append(squared.argmin(axis=1))
        chords.append(np.sqrt(squared.min(axis=1)))
    angle = 2 * np.arcsin(np.minimum(np.concatenate(chords) / 2, 1))
    # A distance is positive, even for a user that stands on its site.
    return np.concatenate(nearest), np.maximum(EARTH_RADIUS_M * angle, 0.001)
