"""Columns that --map makes of others: date+time, end-duration, and point:2. No code is run."""

import dataclasses
import re

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells import dates
from whittle_common.readers.cells.bulk import distinct_cells
from whittle_common.readers.cells.numbers import decimal_mark, read_numbers
from whittle_common.readers.cells.table import Table
from whittle_common.readers.cells.times import unix_unit
from whittle_common.readers.formats.layouts import CLOCK
from whittle_common.readers.formats.sheet import BETWEEN_CELLS
from whittle_common.readers.formats.units import TIME, UNITS, Unit, split_heading

NUMBER_IN_TEXT = re.compile(r"[-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")

_OPERAND = re.compile(r"(\w+)([-+?]|:\d)")
_MIDNIGHT = re.compile(r"[ T]00:00:00(?:\.0+)?(?=\r|$)")
_COMPACT_DAY = re.compile(r"(?<![^\r])((?:19|20)\d\d)([01]\d)([0-3]\d)(?=\r|$)")
_ZONE = re.compile(r":\d\d[.,\d]*\s?(?:Z|UTC|GMT|[-+]\d)", re.IGNORECASE)


def with_derived_columns(table: Table, scenario: Scenario, one_of_many: bool) -> Table:
    """A table's own column of dates is joined to its times only where the date can matter."""
    operands = list(filter(None, map(_OPERAND.fullmatch, table.columns)))
    days = {
        day
        for key in table.columns
        if key[-1] == "?"
        for day in distinct_cells(table.columns[key])[0]
    }
    columns, positions, units = dict(table.columns), dict(table.positions), dict(table.stated_units)
    for key, name, sign in (match.group(0, 1, 2) for match in operands):
        del columns[key]
        if sign[0] == ":":
            numbers = map(NUMBER_IN_TEXT.findall, table.cells(key))
            columns[name] = BETWEEN_CELLS.join("".join(n[int(sign[1]) - 1 :][:1]) for n in numbers)
        elif sign == "?" and len(days) < 2 and not one_of_many:
            del positions[key]
        elif sign != "-" and (joined := _joined(table, name, key) or _joined(table, key, name)):
            columns[name] = joined
        elif sign == "?":
            del positions[key]
            within_a_day = dates.holds_clocks(table, name) or len(table.cell(name, 0)) < 7
            if len(days) > 1 and within_a_day:
                table.remarks.notes.append(
                    f"ignored the column {table.heading(key)!r}; if it holds the times' days, as "
                    f"dates, use --map {name}={table.heading(key)}+{table.heading(name)}"
                )
        else:
            columns[name], unit = _calculated(table, name, sign, scenario)
            units |= {name: unit} if unit else {}
    return dataclasses.replace(table, columns=columns, positions=positions, stated_units=units)


def _joined(table: Table, day: str, clock: str) -> str | None:
    """None unless one column holds days, and the other times of day."""
    if not any(re.fullmatch(CLOCK, cell.strip()) for cell in table.first_cells(clock, 25)):
        return None
    days = _COMPACT_DAY.sub(r"\1-\2-\3", _MIDNIGHT.sub("", table.columns[day]))
    if ":" in days or not dates.holds_dates(dataclasses.replace(table, columns={day: days}), day):
        return None
    pairs = zip(days.split(BETWEEN_CELLS), map(str.strip, table.cells(clock)), strict=True)
    return BETWEEN_CELLS.join(f"{date} {time}" if date and time else "" for date, time in pairs)


def _calculated(table: Table, name: str, sign: str, scenario: Scenario) -> tuple[str, Unit | None]:
    """A sum or a difference in the first column's unit, and that unit if a length needs it."""
    first, second = f"{name}=", name + sign
    table = dataclasses.replace(
        table,
        columns=table.columns | {first: table.columns[name]},
        positions=table.positions | {first: table.positions[name]},
    )
    left, left_unit, left_dated = _operand(table, first, name, scenario)
    right, right_unit, right_dated = _operand(table, second, name, scenario)
    left_unit = TIME[0] if left_dated else table.stated_units.get(name, left_unit)
    if table.positions[second] == table.positions.get("duration") and name != "duration":
        # It is in the same unit here as where it is read as the duration.
        in_seconds = TIME[0] if scenario.slot_seconds else None
        right_unit = table.stated_units.get("duration", right_unit or in_seconds)
    elif left_dated and not right_dated:
        right_unit = (
            table.stated_units.get(name, right_unit) if name in table.unit_flags else right_unit
        )
    if right_unit and right_unit is not (unit := left_unit or UNITS[name][0]):
        right = right * (right_unit.times * unit.per) / (right_unit.per * unit.times)
    values = left + right if sign == "+" else left - right
    if left_dated != right_dated:
        stamps = np.rint(values * dates.MICROSECONDS).astype("datetime64[us]")
        zone = "Z" * bool(_ZONE.search(table.cell(first if left_dated else second, 0)))
        return BETWEEN_CELLS.join(f"{stamp}{zone}" for stamp in np.datetime_as_string(stamps)), None
    digits = 6 if left_dated or unix_unit(left) else 9
    text = BETWEEN_CELLS.join(f"{value:.{digits}f}" for value in values.tolist())
    comma = (table.decimal if left_dated else decimal_mark(table, first)) == "comma"
    return text.replace(".", ",") if comma else text, left_unit if name == "duration" else None


def _operand(
    table: Table, key: str, name: str, scenario: Scenario
) -> tuple[Floats, Unit | None, bool]:
    """Its values, the unit that its heading or they show, and whether they are dates."""
    if UNITS.get(name) is TIME and dates.holds_dates(table, key):
        [stamps_us] = dates.read_moments(table, [key], scenario.date_order)
        return stamps_us / dates.MICROSECONDS, TIME[0], not dates.holds_clocks(table, key)
    values, headed = read_numbers(table, key), split_heading(name, table.heading(key))
    shown = unix_unit(values) if UNITS.get(name) is TIME else None
    return values, headed[1] if headed else shown, False
