"""From positions as files have them to each user's fixes, in order and on one clock."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.geography import Places
from whittle_common.model.movement import Fixes
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.numbers import in_units
from whittle_common.readers.movement import evidence

_LONG_GAP_S, _LONG_GAP_M = 600, 1000
_UNIX_S = 10**8


@dataclass(frozen=True)
class RawFixes:
    """One file's positions, in its order."""

    path: str
    names: list[str]
    user: Ints
    seconds: Floats
    """NaN where a position has no time. Dates count from 1970."""
    places: Places
    """NaN where a time has no position."""
    metres_stated_by: str = ""
    """A heading, a flag or the format; or nothing."""
    simulated: bool = False
    """Then no fix is astray."""


def tidied(path: str, parts: list[RawFixes], scenario: Scenario, counts: Counter[str]) -> Fixes:
    names, user, seconds, places = _joined(path, parts)
    placed, timed = np.isfinite(places.east), np.isfinite(seconds)
    counts["fix(es) without a position left out"] += int(np.sum(~placed))
    if timed.any():
        counts["fix(es) without a time left out"] += int(np.sum(placed & ~timed))
        seconds = seconds - _start_s(seconds[timed], scenario, counts)
        times = in_units(np.round(seconds, 6), scenario.slot_seconds or 1)
    else:
        counts["fix(es) without a time taken as one a slot"] += int(np.sum(placed))
        order, times = np.argsort(user, kind="stable"), np.zeros(len(user))
        times[order] = np.arange(len(user)) - np.searchsorted(user[order], user[order])
    rows = _in_order((placed & np.isfinite(times)).nonzero()[0], user, times, places, counts)
    if not len(rows):
        raise InputError(f"{path} holds no position of any user")
    user, times, places = user[rows], times[rows], places[rows]
    slot_s = scenario.slot_seconds or 1
    if places.in_metres:
        stated = {part.metres_stated_by for part in parts}
        places = _in_their_unit(stated, user, times * slot_s, places, counts)
    if timed.any() and not parts[0].simulated:
        stray = evidence.strays(user, times * slot_s, places)
        if stray.any():
            at, kept = stray.argmax(), (~stray).nonzero()[0]
            place = ", ".join(f"{axis} {values[at]:.9g}" for axis, values in places.columns.items())
            whose = f"of {names[user[at]]!r} after {times[at] * slot_s:,.9g} s, at {place}"
            counts[f"stray fix(es) far off the track left out, first {whose}"] = stray.sum()
            user, times, places = user[kept], times[kept], places[kept]
    steps = evidence.Steps.of(user, times * slot_s, places)
    if (hasty := steps.faster_than(evidence.FASTEST_MPS)).any():
        hint = "" if timed.any() else "; is --slot-seconds too short?"
        whose = f"first of {names[user[hasty.argmax()]]!r}{hint}"
        counts[f"fix(es) reached at over {evidence.FASTEST_MPS} m/s kept, {whose}"] = hasty.sum()
    if not parts[0].simulated and (zigzags := evidence.zigzags(user, steps, places)).any():
        whose = (
            f"most of {names[zigzags.argmax()]!r}; if it is several users, use --map user=COLUMN"
        )
        counts[f"fix(es) jump between tracks, {whose}"] = zigzags.sum()
    gaps = (steps.seconds > _LONG_GAP_S) & (steps.metres > _LONG_GAP_M) & steps.same_user
    counts[f"gap(s) of over {_LONG_GAP_S // 60} minutes crossed in a straight line"] += gaps.sum()
    seen, count = np.unique(user, return_counts=True)
    counts["user(s) with no usable fix left out"] += len(names) - len(seen)
    if (count == 1).all():
        raise InputError(f"{path} has one fix a user; for users that stand still, use --devices")
    fixes = Fixes([names[number] for number in seen.tolist()], count, times, places)
    first, last = fixes.stay
    counts["user(s) present in no slot, as their fixes lie between two"] += int(
        np.sum(first > last)
    )
    return fixes


def _in_their_unit(
    stated: set[str], user: Ints, seconds: Floats, places: Places, counts: Counter[str]
) -> Places:
    """Degrees under x and y are read as degrees, unless something says that they are metres."""
    if stated - {"", "heading"} or (degrees := evidence.as_degrees(user, seconds, places)) is None:
        return places
    if "heading" in stated:
        cure = "if they are degrees, use --map longitude=COLUMN,latitude=COLUMN"
        counts[f"fixes read as metres, as headed, so that users hardly move; {cure}"] = len(user)
        return places
    cure = "--unit x_m=m keeps metres"
    counts[f"fixes' x and y read as degrees, since in metres nobody would move ({cure})"] = len(
        user
    )
    return degrees


def _joined(path: str, parts: list[RawFixes]) -> tuple[list[str], Ints, Floats, Places]:
    """Users are in order of name, and one that several files name is one user."""
    parts = [part for part in parts if len(part.user)]
    if not parts:
        raise InputError(f"{path} holds no position of any user")
    first = parts[0]
    for part in parts:
        if part.places.in_metres != first.places.in_metres:
            raise InputError(
                f"{first.path} is in {first.places.unit}, but {part.path} in {part.places.unit}"
            )
        if fault := next(filter(None, map(limits.name_fault, part.names)), None):
            raise InputError(f"{part.path}: {fault}")
    names = sorted({name for part in parts for name in part.names})
    number_of = {name: number for number, name in enumerate(names)}
    user = [np.array([number_of[name] for name in part.names])[part.user] for part in parts]
    east = np.concatenate([part.places.east for part in parts])
    north = np.concatenate([part.places.north for part in parts])
    seconds = np.concatenate([part.seconds for part in parts])
    return names, np.concatenate(user), seconds, Places(east, north, first.places.in_metres)


def _start_s(seconds: Floats, scenario: Scenario, counts: Counter[str]) -> float:
    """Plain seconds share their clock with a file of tasks. Otherwise the first fix is slot 0."""
    first_s = float(seconds.min())
    if scenario.tasks is None:
        return first_s
    if first_s < _UNIX_S:
        return min(first_s, 0)
    counts["fixes count from the earliest, whatever the time of the first task"] = len(seconds)
    return first_s


def _in_order(rows: Ints, user: Ints, times: Floats, places: Places, counts: Counter[str]) -> Ints:
    """By user and time. Which of two at one time is kept does not depend on the file's order."""
    rows = rows[np.argsort(user[rows], kind="stable")]
    same, later = np.diff(user[rows]) == 0, np.diff(times[rows])
    counts["fix(es) out of order sorted"] += int(np.sum(same & (later < 0)))
    if (same & (later <= 0)).any():
        rows = rows[np.lexsort((places.north[rows], places.east[rows], times[rows], user[rows]))]
        again = np.append(False, same & (np.diff(times[rows]) == 0))
        counts["fix(es) at a repeated time left out"] += int(np.sum(again))
        rows = rows[~again]
    return rows
