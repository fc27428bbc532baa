"""Places on the globe or on a plane, and the distances between them."""

from dataclasses import dataclass

import numpy as np

from whittle_common.base.arrays import Floats, Ints

EARTH_RADIUS_M = 6_371_008.8
COORDINATES = ("latitude", "longitude", "x_m", "y_m")
_DEGREE_M = np.radians(EARTH_RADIUS_M)


@dataclass(frozen=True)
class Places:
    """Degrees of longitude and latitude, or else x and y in metres."""

    east: Floats
    north: Floats
    in_metres: bool = False

    def __len__(self) -> int:
        return len(self.east)

    def __getitem__(self, rows: Ints | slice) -> "Places":
        return Places(self.east[rows], self.north[rows], self.in_metres)

    @classmethod
    def among(cls, columns: dict[str, Floats]) -> "Places | None":
        """Those in the columns of a table, if it has any."""
        if "latitude" in columns:
            return cls(columns["longitude"], columns["latitude"])
        return cls(columns["x_m"], columns["y_m"], True) if "x_m" in columns else None

    @property
    def columns(self) -> dict[str, Floats]:
        if self.in_metres:
            return {"x_m": self.east, "y_m": self.north}
        return {"latitude": self.north, "longitude": _wrapped(self.east)}

    @property
    def unit(self) -> str:
        return "metres" if self.in_metres else "degrees"

    def could_be_degrees(self, within: float) -> bool:
        """Whether most are in range, finer than a hundredth, and this near to their median."""
        both = np.stack([self.east, self.north])
        both = both[:, np.isfinite(both).all(axis=0)]
        if not (np.abs(both * 100 - np.rint(both * 100)) > 1e-6).any():
            return False
        middle = np.median(both, axis=1, keepdims=True)
        in_range = np.abs(both).max() <= 180 and np.abs(middle).min() <= 90
        return bool(in_range and np.median(np.abs(both - middle), axis=1).max() < within)

    def points(self) -> Floats:
        """A row per axis, in a space where a longer chord is a longer way."""
        if self.in_metres:
            return np.stack([self.east, self.north])
        north, east = np.radians(self.north), np.radians(self.east)
        across = np.cos(north)
        return np.stack([across * np.cos(east), across * np.sin(east), np.sin(north)])

    def metres(self, chords: Floats) -> Floats:
        """The distances over the ground, given the chords between `points`."""
        if not self.in_metres:
            chords = EARTH_RADIUS_M * (2 * np.arcsin(np.minimum(chords / 2, 1)))
        # A distance is positive, even for a user that stands on its site.
        return np.maximum(chords, 0.001)

    def distance_m(self, others: "Places") -> Floats:
        return self.metres(np.sqrt(squared_chords(self.points(), others.points())))

    def shifted(self, east_m: Floats, north_m: Floats) -> "Places":
        """On the globe this holds for the size of a city, not of a continent."""
        if self.in_metres:
            return Places(self.east + east_m, self.north + north_m, True)
        north = np.clip(self.north + north_m / _DEGREE_M, -90, 90)
        return Places(self.east + east_m / self._east_degree_m, north)

    def offsets_m(self, origin: "Places") -> Floats:
        """Two rows, east and north: what `origin.shifted` would take to come here."""
        east, north = self.east - origin.east, self.north - origin.north
        if self.in_metres:
            return np.stack([east, north])
        return np.stack([_wrapped(east) * origin._east_degree_m, north * _DEGREE_M])

    def eastward_to(self, others: "Places") -> Floats:
        """The short way round, if the date line lies between."""
        east = others.east - self.east
        return east if self.in_metres else _wrapped(east)

    def middle(self) -> "Places":
        """One place, which a few outliers do not pull away."""
        east = self.east[0] + np.median(self[:1].eastward_to(self), keepdims=True)
        return Places(east, np.median(self.north, keepdims=True), self.in_metres)

    @property
    def _east_degree_m(self) -> Floats:
        return np.asarray(_DEGREE_M * np.maximum(np.cos(np.radians(self.north)), 0.001))


def squared_chords(points: Floats, others: Floats) -> Floats:
    """Axis by axis, so that the sum is the same whatever the shape."""
    total: Floats = (points[0] - others[0]) ** 2
    for axis in range(1, len(points)):
        total += (points[axis] - others[axis]) ** 2
    return total


def hexagonal_grid(count: int, spacing_m: float, centre: Places) -> Places:
    """The centre first, then ever further out."""
    reach = int(np.sqrt(count)) + 1
    along, up = np.indices((2 * reach + 1,) * 2).reshape(2, -1) - reach
    east, north = along + up / 2, up * np.sqrt(0.75)
    turn = np.arctan2(north, east) % (2 * np.pi)
    chosen = np.lexsort((turn, along * along + along * up + up * up))[:count]
    return centre.shifted(spacing_m * east[chosen], spacing_m * north[chosen])


def _wrapped(degrees: Floats) -> Floats:
    return np.where(np.abs(degrees) > 180, (degrees + 180) % 360 - 180, degrees)
