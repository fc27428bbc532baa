"""What the fixes themselves show: that they are degrees, of several users, or astray."""

from typing import NamedTuple

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.geography import Places

FASTEST_MPS = 150
"""Faster than any train."""
_FASTER_THAN_AIRLINERS_MPS = 350
_FAST_AS_THE_CROW_FLIES_MPS = 20
_STRAY_M = 2000
_LONGEST_STRAY = 3
_ZIGZAG_M = 100
_MOST_TRACKS = 12


class Steps(NamedTuple):
    """From each fix to the next, of fixes that are in order by user and then by time."""

    same_user: Bools
    metres: Floats
    seconds: Floats

    @classmethod
    def of(cls, user: Ints, seconds: Floats, places: Places) -> "Steps":
        return cls(np.diff(user) == 0, places[1:].distance_m(places[:-1]), np.diff(seconds))

    def faster_than(self, speed_mps: float) -> Bools:
        return self.same_user & (self.metres > speed_mps * self.seconds + 1)


class Split(NamedTuple):
    """How well some groups of a table's fixes would do as its users."""

    mean_step_m: float
    impossible: bool
    """Whether they would often be in two places at once, or all but."""
    turns: float
    """How often the group changes in time, beyond the once each that the stages of a day would.

    It is 0 for groups that follow each other, and near 1 where each fix is another's than the last.
    """

    @classmethod
    def of(cls, group: Ints, seconds: Floats, places: Places) -> "Split":
        rows = np.argsort(seconds, kind="stable")
        rows = rows[np.isfinite(places.east[rows])]
        turns = np.count_nonzero(np.diff(group[rows]))
        rows = rows[np.argsort(group[rows], kind="stable")]
        steps = Steps.of(group[rows], seconds[rows], places[rows])
        count = max(int(steps.same_user.sum()), 1)
        mean_m = float(steps.metres[steps.same_user].sum()) / count
        too_fast = steps.faster_than(_FASTER_THAN_AIRLINERS_MPS) | (
            steps.same_user & (steps.seconds == 0) & (steps.metres > 0.001)
        )
        return cls(
            mean_m, bool(too_fast.sum() > count / 4), (turns - (len(rows) - count - 1)) / count
        )

    def explains(self, whole: "Split") -> bool:
        """Whether it makes smooth tracks of what would jump about as one user's."""
        smoother = self.mean_step_m < whole.mean_step_m / 2 or whole.impossible
        return smoother and self.turns > 0 and not self.impossible


def as_degrees(user: Ints, seconds: Floats, places: Places) -> Places | None:
    """Places in metres as degrees, if they are in range and only then would anybody move."""
    if not places.could_be_degrees(within=180):
        return None
    degrees = Places(places.east, places.north)
    if np.abs(places.north).max() > 90:
        degrees = Places(places.north, places.east)
    steps = Steps.of(user, seconds, degrees)
    moving = steps.same_user & (steps.metres > 0.001)
    credible = 2 * steps.faster_than(_FASTER_THAN_AIRLINERS_MPS).sum() < moving.sum()
    return degrees if credible and np.abs(degrees.north).max() <= 90 else None


def strays(user: Ints, seconds: Floats, places: Places) -> Bools:
    """Fixes that lie far off their track, as a receiver gives when it has lost the satellites."""
    stray = (places.east == 0) & (places.north == 0) & (not places.in_metres)
    if stray.any():
        rest = np.abs([places.east[~stray], places.north[~stray]])
        stray &= bool(rest.size) and rest.max(axis=0).min() > 1
    for speed_mps, least in ((_FASTER_THAN_AIRLINERS_MPS, 2), (_FAST_AS_THE_CROW_FLIES_MPS, 3)):
        rows = (~stray).nonzero()[0]
        found = _excursions(user[rows], seconds[rows], places[rows], speed_mps, least)
        # A user that is astray so often is rather on two tracks.
        share = np.bincount(user[rows], found)[user[rows]] / np.bincount(user[rows])[user[rows]]
        stray[rows] = found & (share <= 1 / 3)
    return np.asarray(stray)


def zigzags(user: Ints, steps: Steps, places: Places) -> Ints:
    """For each user, how often it leaps back to where it has just been, if that is its habit."""
    rows = (steps.same_user & (steps.metres > _ZIGZAG_M)).nonzero()[0] + 1
    back = np.zeros(len(rows), np.bool_)
    for lag in range(2, _MOST_TRACKS + 1):
        earlier = np.maximum(rows - lag, 0)
        near = places[rows].distance_m(places[earlier]) < steps.metres[rows - 1] / 4
        back |= near & (user[earlier] == user[rows])
    fixes = np.bincount(user)
    count = np.bincount(user[rows[back]], minlength=len(fixes))
    return np.where((count > 2) & (count > fixes / 4), count, 0)


def _excursions(user: Ints, seconds: Floats, places: Places, speed_mps: float, least: int) -> Bools:
    """The tracks are cut where they leap. A short piece is astray if longer ones agree on that."""
    steps = Steps.of(user, seconds, places)
    leaps = steps.faster_than(speed_mps) & (steps.metres > _STRAY_M)
    if not leaps.any():
        return np.zeros(len(user), np.bool_)
    first = np.append(0, (leaps | ~steps.same_user).nonzero()[0] + 1)
    after = np.append(first[1:], len(user))
    size, leap_m = after - first, np.pad(steps.metres * leaps, 1)
    in_m, out_m = leap_m[first], leap_m[after]
    support = np.roll(size, 1) * (in_m > 0) + np.roll(size, -1) * (out_m > 0)
    across_m = places[first - 1].distance_m(places[after % len(user)])
    # At either end of a track there is no way back to go by, so the leap must stand out.
    step_m, hasty = (
        np.pad(steps.metres, 2),
        np.pad(steps.faster_than(3 * _FAST_AS_THE_CROW_FLIES_MPS), 1),
    )
    opens = (in_m == 0) & hasty[after] & (out_m > 10 * step_m[after + 2])
    closes = (out_m == 0) & hasty[first] & (in_m > 10 * step_m[first])
    astray = opens | closes | (across_m < np.minimum(in_m, out_m) / 4)
    return np.repeat(astray & (size <= _LONGEST_STRAY) & (support >= least * size), size)
