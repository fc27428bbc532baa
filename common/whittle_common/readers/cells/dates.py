"""Columns of date-times in their usual spellings, as microseconds on one clock."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, timedelta

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.readers.cells.bulk import distinct_cells
from whittle_common.readers.cells.numbers import is_number
from whittle_common.readers.cells.shapes import Shapes
from whittle_common.readers.cells.table import Table

MICROSECONDS = 10**6
YEARS_APART = 50

_NOT_A_MOMENT = "is not a date-time such as 2024-01-31 14:05:00"
_NOT_A_TIME = "is not a time of day"
_DAY_US = 86_400 * MICROSECONDS
_EPOCH = datetime(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_MOMENT = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?P<date>\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}|\d{4}年\d\d?月\d\d?日"
    r"|\d\d?(?:st|nd|rd|th|\.)?[-/ ][a-z]{3,9}[.,]?[-/ ]\d{2,4}"
    r"|[a-z]{3,9}\.? +\d\d?(?:st|nd|rd|th)?,? \d{4})"
    r"(?:(?:[t_:]|[.,]? +(?:at )?)(?P<minute>\d\d?[:.]\d\d)(?:[:.](?P<second>\d\d))?"
    r"(?:[.,](?P<fraction>\d+))? ?(?P<rest>[-+:. a-z\d]*))?"
)
_AFTER_TIME = re.compile(
    r"(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>(?:z|utc|gmt)? ?"
    r"(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?)(?: utc)?"
)
_DATE_LIKE = re.compile(r"\d[-/.:年 ]+\w+[-/.:月, ]+\d|[A-Za-z]{3}.* \d{4}|\d{8}T\d")
_CLOCK = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{2,4})")


def holds_dates(table: Table, name: str) -> bool:
    """Whether most of a column's first cells are dates, so that a stray one gets the blame."""
    cells = table.first_cells(name, 25)
    others = [cell for cell in cells if not is_number(cell)]
    dates = sum(bool(_DATE_LIKE.search(cell[:60])) for cell in others)
    return dates > 0 and dates >= len(cells) - len(others)


def holds_clocks(table: Table, name: str) -> bool:
    """Whether it holds h:mm:ss, without dates."""
    dated = [cell.strip() for cell in table.first_cells(name, 25) if _DATE_LIKE.search(cell)]
    return bool(dated) and 2 * sum(bool(_CLOCK.fullmatch(cell)) for cell in dated) >= len(dated)


def read_clock_seconds(table: Table, name: str) -> Floats:
    """A column of h:mm:ss, in seconds."""
    cells, rows = distinct_cells(table.columns[name])
    seconds: Floats = np.array([_clock_seconds(cell) for cell in cells])[rows]
    table.refuse(name, np.isnan(seconds), "is not a time such as 1:30:00")
    return seconds


def read_moments(table: Table, names: Sequence[str], date_order: str | None) -> list[Ints]:
    """Columns of date-times, or of times within one day. They settle day and month together."""
    table.units.update(dict.fromkeys(names, "date-time"))
    if holds_clocks(table, names[0]):
        clocks = [read_clock_seconds(table, name) * MICROSECONDS for name in names]
        if (np.diff(clocks[0]) < -0.75 * _DAY_US).any():
            table.notes.append(
                f"{table.heading(names[0])!r} seems to pass midnight, but is read as one day; "
                f"join it to its dates as in --map {names[0]}=DATE+TIME"
            )
        return [np.rint(clock).astype(np.int64) for clock in clocks]
    parts = {name: _Parts(table.columns[name]) for name in names}
    order = date_order or _date_order(table, parts)
    columns = []
    zoned = None
    for name in names:
        moments_us, zones = _moments(table, name, parts[name], order)
        zoned = zones[0] if zoned is None else zoned
        table.insist(
            name,
            zones != zoned,
            f"has {'no' if zoned else 'a'} UTC offset, unlike the first date; give all one or none",
        )
        columns.append(moments_us)
    middle = int(np.argpartition(columns[0], (len(table) - 1) // 2)[(len(table) - 1) // 2])
    for name, column in zip(names, columns, strict=True):
        far = np.abs(column - columns[0][middle]) > YEARS_APART * 365 * _DAY_US
        if far.any():
            cause = f"is more than {YEARS_APART} years from"
            typical = f"{table.cell(names[0], middle)!r} in {table.row(middle)}"
            table.refuse(name, far, f"{cause} {typical}; is a year mistyped?", f"{cause} the rest")
    return columns


class _Parts:
    """Each cell as its day, its minute with what follows the time, and microseconds.

    Days and minutes repeat, so each distinct text is worked out once. A cell that is no date-time
    has the first of each, which is empty.
    """

    def __init__(self, column: str) -> None:
        shapes = Shapes(column)
        self.days, self.minutes = [""], [("", "")]
        self.day, self.minute, self.microseconds = np.zeros((3, len(shapes)), np.int64)
        for shape, rows in shapes.groups():
            if not (match := _MOMENT.fullmatch(shape)):
                continue
            days, which = shapes.distinct(rows, shape, [match.span("date")])
            self.day[rows] = len(self.days) + which
            self.days += [day for (day,) in days]
            if match["minute"]:
                spans = [match.span("minute"), match.span("rest")]
                minutes, which = shapes.distinct(rows, shape, spans)
                self.minute[rows] = len(self.minutes) + which
                self.minutes += [(minute, rest) for minute, rest in minutes]
                fraction = range(*match.span("fraction"))[:6]
                seconds = shapes.number(rows, range(*match.span("second")))
                self.microseconds[rows] = seconds * MICROSECONDS
                self.microseconds[rows] += shapes.number(rows, fraction) * 10 ** (6 - len(fraction))


def _moments(table: Table, name: str, parts: _Parts, order: str) -> tuple[Ints, Bools]:
    """Microseconds since 1970, and which cells give a UTC offset."""
    problems = ["", _NOT_A_TIME]

    def attempt(work: Callable[..., tuple[int, bool]], *texts: str) -> tuple[int, bool, int]:
        try:
            return *work(*texts), 0
        except ValueError as problem:
            if str(problem) not in problems:
                problems.append(str(problem))
            return 0, False, problems.index(str(problem))

    days = np.array([attempt(lambda day: (_day_us(day, order), False), d) for d in parts.days])
    minutes = np.array([attempt(_time_us, *minute) for minute in parts.minutes])
    moments_us = days[:, 0][parts.day] + minutes[:, 0][parts.minute] + parts.microseconds
    zones = minutes[:, 1][parts.minute] > 0
    # A leap second is the 61st.
    fault = np.where(parts.microseconds >= 61 * MICROSECONDS, 1, minutes[:, 2][parts.minute])
    fault = np.where(days[:, 2][parts.day] > 0, days[:, 2][parts.day], fault)
    if fault.any():
        cells = table.cells(name)
        for row in np.flatnonzero(fault).tolist():
            moments_us[row], zones[row], failed = attempt(_iso_us, cells[row].strip())
            fault[row] *= failed > 0
    if fault.any():
        first = fault[(fault > 0).argmax()]
        table.refuse(name, fault == first, problems[first])
    return moments_us, zones


def _clock_seconds(cell: str) -> float:
    if not (match := _CLOCK.fullmatch(cell.strip())):
        return np.nan
    hours, minutes, rest = match.groups()
    return 3600 * int(hours) + 60 * int(minutes) + float(rest.replace(",", "."))


def _iso_us(cell: str) -> tuple[int, bool]:
    """The rarer forms of ISO 8601, such as 20240131T1405."""
    # fromisoformat would misread 2024-01-31 10.16, and take 20240131 for a date.
    if cell[13:14] == "." or not ("-" in cell or "T" in cell):
        raise ValueError(_NOT_A_MOMENT)
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        raise ValueError(_NOT_A_MOMENT) from None
    epoch = _EPOCH.replace(tzinfo=moment.tzinfo and UTC)
    return (moment - epoch) // timedelta(microseconds=1), moment.tzinfo is not None


def _day_us(text: str, order: str) -> int:
    if not text:
        raise ValueError(_NOT_A_MOMENT)
    first, second, third = re.findall(r"\d+|[a-z]{3,}", text)
    how = ""
    if first.isalpha():
        month, day, year = first, second, third
    elif len(first) > 2:
        year, month, day = first, second, third
    elif second.isalpha():
        day, month, year = first, second, third
    else:
        day, month, year = (first, second, third) if order == "dmy" else (second, first, third)
        how = f" with the {'day' if order == 'dmy' else 'month'} first (see --date-order)"
    try:
        century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000
        found = date(century + int(year), _MONTH_NUMBERS.get(month) or int(month), int(day))
    except ValueError:
        raise ValueError(f"is not a day of the calendar{how}") from None
    return (found - _EPOCH.date()).days * _DAY_US


def _time_us(time: str, rest: str) -> tuple[int, bool]:
    """The time since midnight, in UTC if the text gives an offset, and whether it does."""
    hour, minute = map(int, (time or "0:0").replace(".", ":").split(":"))
    if not (after := _AFTER_TIME.fullmatch(rest)):
        raise ValueError("has an unknown time zone; write it as an offset, such as +01:00")
    if hour > (12 if after["half"] else 23) or minute > 59:
        raise ValueError(_NOT_A_TIME)
    if after["half"]:
        hour = hour % 12 + (12 if after["half"] == "p" else 0)
    offset = 60 * int(after["hours"] or 0) + int(after["minutes"] or 0)
    minutes = 60 * hour + minute + (offset if after["sign"] == "-" else -offset)
    return 60 * minutes * MICROSECONDS, bool(after["zone"])


def _date_order(table: Table, columns: dict[str, _Parts]) -> str:
    """The order shown by the first date with a day above 12."""
    unsettled = None
    for name, parts in columns.items():
        matches = [_YEAR_LAST.match(day) for day in parts.days]
        pairs = np.array([(int(m[1]), int(m[2])) if m else (0, 0) for m in matches])
        if (shown := (pairs.max(axis=1) > 12)[parts.day]).any():
            day = parts.day[shown.argmax()]
            if pairs[day, 0] > 12 and (match := matches[day]) and len(match[3]) == 2:
                table.notes.append(f"read {match[0]} as day, month, year")
            return "dmy" if pairs[day, 0] > 12 else "mdy"
        if unsettled is None and (either := (pairs[:, 0] != pairs[:, 1])[parts.day]).any():
            unsettled = (name, int(either.argmax()))
    if unsettled:
        raise table.fault(
            *unsettled,
            "may have its day or its month first; say which with --date-order dmy or mdy",
        )
    return "dmy"
