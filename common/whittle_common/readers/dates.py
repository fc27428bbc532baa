"""Columns of date-times in their usual spellings, as microseconds on one clock."""

import functools
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.readers.numbers import is_number
from whittle_common.readers.table import Table

MICROSECONDS = 10**6
YEARS_APART = 50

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
    r"(?:(?:[t_:]|[.,]? +(?:at )?)(?P<time>\d\d?[:.]\d\d(?:[:.]\d\d)?)(?:[.,](?P<fraction>\d+))?"
    r" ?(?P<rest>[-+:. a-z\d]*))?"
)
_AFTER_TIME = re.compile(
    r"(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>(?:z|utc|gmt)? ?"
    r"(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?)(?: utc)?"
)
_DATE_LIKE = re.compile(r"\d[-/.:年 ]+\w+[-/.:月, ]+\d|[A-Za-z]{3}.* \d{4}|\d{8}T\d")
_CLOCK = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_YEAR_LAST = re.compile(r"\s*(?:[A-Za-z]+,? +)?(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{2,4})")


def holds_dates(table: Table, name: str) -> bool:
    """Whether most of a column's first cells are dates, so that a stray one gets the blame."""
    cells = table.first_cells(name, 25)
    others = [cell for cell in cells if not is_number(cell)]
    dates = sum(bool(_DATE_LIKE.search(cell[:60])) for cell in others)
    return dates > 0 and dates >= len(cells) - len(others)


def read_clock_seconds(table: Table, name: str) -> Floats:
    """A column of h:mm:ss, in seconds."""
    seconds = np.empty(len(table))
    for index, cell in enumerate(table.cells(name)):
        if not (match := _CLOCK.fullmatch(cell.strip())):
            raise table.fault(name, index, "is not a time such as 1:30:00")
        hours, minutes, rest = match.groups()
        seconds[index] = 3600 * int(hours) + 60 * int(minutes) + float(rest.replace(",", "."))
    return seconds


def read_moments(table: Table, names: Sequence[str], date_order: str | None) -> list[Ints]:
    """Columns of date-times, or of times within one day. They settle day and month together."""
    if _CLOCK.fullmatch(table.cell(names[0], 0)):
        clocks = (read_clock_seconds(table, name) * MICROSECONDS for name in names)
        return [np.rint(clock).astype(np.int64) for clock in clocks]
    order = functools.cache(lambda: date_order or _date_order(table, names))
    columns = []
    zoned = None
    for name in names:
        cells = table.cells(name)
        moments_us, zones = _iso_moments(cells) or _spelled_moments(table, name, cells, order())
        zoned = zones[0] if zoned is None else zoned
        table.refuse(
            name,
            np.array(zones) != zoned,
            f"has {'no' if zoned else 'a'} UTC offset, unlike the first date; give all one or none",
        )
        columns.append(np.array(moments_us, np.int64))
    middle = int(np.argpartition(columns[0], (len(table) - 1) // 2)[(len(table) - 1) // 2])
    for name, column in zip(names, columns, strict=True):
        far = np.abs(column - columns[0][middle]) > YEARS_APART * 365 * _DAY_US
        if far.any():
            raise table.fault(
                name,
                int(far.argmax()),
                f"is more than {YEARS_APART} years from {table.cell(names[0], middle)!r} "
                f"in row {table.row_numbers[middle]}; is a year mistyped?",
            )
    return columns


def _iso_moments(cells: list[str]) -> tuple[list[int], list[bool]] | None:
    """The fast path, for a column that is all ISO 8601, all with offsets or all without."""
    try:
        zoned = datetime.fromisoformat(cells[0]).tzinfo is not None
        epoch, tick = _EPOCH.replace(tzinfo=UTC if zoned else None), timedelta(microseconds=1)
        # fromisoformat would misread 2024-01-31 10.16, and take 20240131 for a date.
        if any(cell[13:14] == "." or not ("-" in cell or "T" in cell) for cell in cells):
            return None
        moments_us = [(moment - epoch) // tick for moment in map(datetime.fromisoformat, cells)]
    except (ValueError, TypeError):
        return None
    return moments_us, [zoned]


def _spelled_moments(
    table: Table, name: str, cells: list[str], order: str
) -> tuple[list[int], list[bool]]:
    # Days and times of day repeat, so each is worked out once.
    day_us = functools.cache(lambda text: _day_us(text, order))
    time_us = functools.lru_cache(maxsize=2**17)(_time_us)
    moments_us, zones = [], []
    for index, cell in enumerate(cells):
        try:
            if not (match := _MOMENT.fullmatch(" ".join(cell.lower().split()))):
                raise ValueError("is not a date-time such as 2024-01-31 14:05:00")
            day, time, fraction, rest = match.groups()
            offset_us, zoned = time_us(time, rest) if time else (0, False)
            fraction_us = int(fraction[:6].ljust(6, "0")) if fraction else 0
            moments_us.append(day_us(day) + offset_us + fraction_us)
            zones.append(zoned)
        except ValueError as problem:
            raise table.fault(name, index, str(problem)) from None
    return moments_us, zones


def _day_us(text: str, order: str) -> int:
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
    hour, minute, second = [*map(int, time.replace(".", ":").split(":")), 0][:3]
    if not (after := _AFTER_TIME.fullmatch(rest)):
        raise ValueError("has an unknown time zone; write it as an offset, such as +01:00")
    if hour > (12 if after["half"] else 23) or minute > 59 or second > 60:
        raise ValueError("is not a time of day")
    if after["half"]:
        hour = hour % 12 + (12 if after["half"] == "p" else 0)
    offset = 60 * int(after["hours"] or 0) + int(after["minutes"] or 0)
    minutes = 60 * hour + minute + (offset if after["sign"] == "-" else -offset)
    return (60 * minutes + second) * MICROSECONDS, bool(after["zone"])


def _date_order(table: Table, names: Sequence[str]) -> str:
    """The order shown by the first date with a day above 12."""
    unsettled = None
    for name in names:
        for index, cell in enumerate(table.cells(name)):
            if match := _YEAR_LAST.match(cell):
                first, second = int(match[1]), int(match[2])
                if first > 12 and len(match[3]) == 2:
                    table.notes.append(f"read {match[0].strip()} as day, month, year")
                if max(first, second) > 12:
                    return "dmy" if first > 12 else "mdy"
                if first != second and unsettled is None:
                    unsettled = (name, index)
    if unsettled:
        raise table.fault(
            *unsettled,
            "may have its day or its month first; say which with --date-order dmy or mdy",
        )
    return "dmy"
