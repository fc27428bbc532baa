"""A run on a map as evenly spaced snapshots, small enough to draw whatever its size."""

from dataclasses import dataclass

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.geography import Places
from whittle_common.model.itinerary import Itinerary
from whittle_common.model.world import World

_USERS, _SNAPSHOTS, _DOTS = 2000, 600, 200_000
_FENCE = 4
"""Times the radius that holds most of what happens. Whatever is further out is not in the frame."""
_LEAST_RADIUS_M = 50


@dataclass(frozen=True)
class Snapshots:
    """Positions are metres east and north of `origin`, on the first axis."""

    origin: Places
    sites_m: Floats
    slots: Ints
    load: Ints
    """All the users that are present, by snapshot and site."""
    users_m: Floats
    """Of a sample of the users, by snapshot and user."""
    site: Ints
    """Of the same; -1 while one is absent."""

    @classmethod
    def of(cls, world: World, itinerary: Itinerary) -> "Snapshots":
        assert world.map is not None
        everybody = np.arange(len(world.devices))
        shown = _evenly(len(everybody), _USERS)
        slots = _evenly(world.slots, min(_SNAPSHOTS, _DOTS // len(shown)) if world.roaming else 1)
        origin = world.map.places.middle()
        loads, positions, sites = [], [], []
        for slot, places in zip(slots.tolist(), itinerary.places(slots), strict=True):
            site = np.where(world.devices.present(slot), itinerary.site(everybody, slot), -1)
            loads.append(np.bincount(site + 1, minlength=len(world.sites) + 1)[1:])
            positions.append(places[shown].offsets_m(origin))
            sites.append(site[shown])
        sites_m = world.map.places.offsets_m(origin)
        return cls(origin, sites_m, slots, np.array(loads), np.stack(positions, 1), np.array(sites))

    def frame_m(self) -> Floats:
        """Two rows, east and north, of the least and the most. A few outliers are left out."""
        present = self.site >= 0
        action = np.hstack([self.users_m[:, present], self.sites_m[:, self.site[present]]])
        points = np.hstack([action, self.sites_m])
        core = action if action.size else points
        middle = np.median(core, axis=1, keepdims=True)
        radius_m = max(float(np.quantile(np.hypot(*(core - middle)), 0.8)), _LEAST_RADIUS_M)
        # The median of far-flung points may be near none of them, so it is one itself.
        kept = np.hstack([middle, points[:, np.hypot(*(points - middle)) <= _FENCE * radius_m]])
        low, high = kept.min(axis=1), kept.max(axis=1)
        margin = max(0.06 * (high - low).max(), _LEAST_RADIUS_M)
        return np.column_stack([low - margin, high + margin])

    def outside(self) -> str:
        """In words, what the frame leaves out."""
        low, high = self.frame_m().T[:, :, None]
        sites = ((self.sites_m < low) | (self.sites_m > high)).any(axis=0).sum()
        beyond = ((self.users_m < low[..., None]) | (self.users_m > high[..., None])).any(axis=0)
        users = (beyond & (self.site >= 0)).any(axis=0).sum()
        counts = [
            f"{n:,} {what}{'s' * int(n > 1)}" for n, what in ((users, "user"), (sites, "site")) if n
        ]
        return f"Outside the frame: {' and '.join(counts)}" if counts else ""


def scale_bar(width_m: float) -> tuple[float, str]:
    """A round length of at most a quarter of this width, and its label."""
    power = 10 ** np.floor(np.log10(width_m / 4))
    length_m = float(max(step * power for step in (1, 2, 5) if step * power <= width_m / 3.99))
    return length_m, f"{length_m / 1000:,g} km" if length_m >= 1000 else f"{length_m:g} m"


def _evenly(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
