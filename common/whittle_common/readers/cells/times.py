"""Columns of times, whether they are numbers or date-times."""

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.dates import MICROSECONDS, holds_dates, read_moments
from whittle_common.readers.cells.numbers import check_range, read_numbers, unit_of
from whittle_common.readers.cells.table import Table
from whittle_common.readers.formats.units import TIME, Unit

# From September 2001 to 2286.
_UNIX_SECONDS = (10**9, 10**10)
_UNIX_UNITS = TIME[:4]
_LONG_STEP_S = 100
_SPREADSHEET_DAYS = (36_526, 55_000)


def read_seconds(table: Table, name: str, scenario: Scenario) -> tuple[Floats, float]:
    """Seconds since the column's earliest time, and that time in seconds on the file's clock.

    For date-times and Unix time, that clock starts in 1970.
    """
    if holds_dates(table, name):
        [stamps_us] = read_moments(table, [name], scenario.date_order)
        return (stamps_us - stamps_us.min()) / MICROSECONDS, stamps_us.min() / MICROSECONDS
    times = read_numbers(table, name)
    unit, is_unix = clock_unit(table, name, times)
    check_range(table, name, unit.convert(times), -1e15, 1e15)
    seconds = since(times, times.min(), unit)
    if not is_unix and name not in table.stated_units:
        if np.ptp(times) < len(times) / 10:
            note_day_numbers(table, times)
        steps = np.diff(np.unique(seconds))
        if len(steps) and (step := np.median(steps)) >= _LONG_STEP_S:
            table.notes.append(
                f"read {table.heading(name)!r} as seconds, which puts rows {step:,.0f} s apart; "
                "if it is milliseconds, use --unit time=ms"
            )
    return seconds, float(unit.convert(times.min(keepdims=True))[0])


def note_day_numbers(table: Table, times: Floats) -> None:
    """A spreadsheet counts days from 1900, which no number shows of itself."""
    if _SPREADSHEET_DAYS[0] <= times.min() <= times.max() < _SPREADSHEET_DAYS[1]:
        table.notes.append(
            f"read times such as {times.min():g} as seconds; "
            "if they are a spreadsheet's day numbers, format them as dates"
        )


def clock_unit(table: Table, name: str, times: Floats) -> tuple[Unit, bool]:
    """The unit of a column of moments, stated or shown by their size, and whether they are Unix."""
    # A few zeros among Unix times stand for times that are not known.
    known = times[times != 0] if 2 * np.count_nonzero(times) > len(times) else times
    unit, shown = unit_of(table, name), unix_unit(known)
    if shown is None or (name in table.stated_units and shown is not unit):
        if shown and shown.per > unit.per and name not in table.unit_flags:
            table.notes.append(
                f"{table.heading(name)!r} looks like Unix time in {shown.name}, not {unit.name}; "
                f"if it is, use --unit {'time' if name == 'timestamp' else name}={shown.name}"
            )
        return unit, False
    table.refuse(name, times == 0, "is no Unix time, unlike the others")
    table.units[name] = f"Unix time in {shown.name}"
    if shown is not unit:
        table.notes.append(f"read {table.heading(name)!r} as Unix time in {shown.name}")
    return shown, True


def unix_unit(times: Floats) -> Unit | None:
    """The unit in which all of these would be Unix time."""
    if not len(times):
        return None
    low, high = _UNIX_SECONDS
    first, last = times.min(), times.max()
    return next((u for u in _UNIX_UNITS if low * u.per <= first <= last < high * u.per), None)


def since(times: Floats, origin: float, unit: Unit) -> Floats:
    """Seconds after the origin. Rounding mends the error of subtracting large times."""
    with np.errstate(over="ignore"):
        return np.round(unit.convert(times - origin), 6)
