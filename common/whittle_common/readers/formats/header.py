"""Finds a table's header among its first rows, or finds that it has none."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from whittle_common.readers.formats.columns import Wanted, heading_key
from whittle_common.readers.formats.layouts import CALLER, LAYOUTS, VALUE

SEARCH_ROWS = 100
MISSING = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")

_MINUTE = re.compile(r"(\d{1,4})(?:\.0+)?")
_VALUE = re.compile(VALUE)

Rows = Sequence[list[str]]


class Top(NamedTuple):
    """Where a table starts."""

    index_: int
    width: int
    is_header: bool
    """Otherwise that row is the first of the data."""
    score: int = 0
    """How many of the wanted columns it names."""
    first_rows: Rows = ()
    """From that row on, if it is no header."""


def is_value(cell: str) -> bool:
    """Whether it is a number or a date, as no heading should be."""
    return bool(_VALUE.fullmatch(cell.strip()))


def find_top(rows: Rows, wanted: Wanted) -> Top:
    return named_top(rows, wanted) or layout_top(rows) or unnamed_top(rows, wanted.no_header)


def named_top(rows: Rows, wanted: Wanted) -> Top | None:
    """The first row that names the most columns, unless it is a row of data."""
    scores = [wanted.score(row) for row in rows]
    if not any(scores):
        return None
    index = scores.index(max(scores))
    row = rows[index]
    if wanted.no_header:
        is_data = any(map(is_value, row))
    else:
        below = next((other for other in rows[index + 1 :] if _filled(other)), row)
        is_data = not _counts_columns(row) and _is_like(row, below)
    return None if is_data else Top(index, len(row), True, scores[index])


def layout_top(rows: Rows) -> Top | None:
    """The first row of a known layout that opens with lines of its own."""
    for layout in (layout for layout in LAYOUTS if layout.opening_lines):
        index = next((index for index, row in enumerate(rows) if layout.fits_row(row)), 0)
        if index >= layout.opening_lines and layout.fits_rows(rows[index:]):
            return Top(index, len(rows[index]), False, 0, rows[index:])
    return None


def unnamed_top(rows: Rows, no_header: bool) -> Top:
    """The top of a table in which no row names a wanted column."""
    width = usual_width(rows)
    whole = [index for index, row in enumerate(rows) if 2 * _filled(row) > width]
    if no_header:
        whole = [index for index in whole if not _is_comment(rows[index])]
    data = [index for index, row in enumerate(rows) if _is_record(row, width)]
    if data:
        first, second = rows[data[0]], rows[data[min(1, len(data) - 1)]]
        if not no_header and (_counts_columns(first) or not _is_like(first, second)):
            return Top(data[0], len(first), True)
        whole = [index for index in whole if index < data[0]]
        if not whole:
            return Top(data[0], width, False, 0, rows[data[0] :])
    index = max(whole or range(len(rows)), key=lambda index: _filled(rows[index]))
    if no_header:
        return Top(index, width, False, 0, rows[index:])
    return Top(index, len(rows[index]), True)


def usual_width(rows: Rows) -> int:
    """Of the rows that hold values, if any do; the greater of two that are as common."""
    valued = [row for row in rows if any(map(is_value, row))]
    widths = Counter(len(row) for row in valued or rows if _filled(row))
    return max(widths, key=lambda width: (widths[width], width), default=1)


def minute_columns(row: Sequence[str]) -> list[int]:
    """The positions of headings that count up by one, as the minutes of a day do."""
    positions = [at for at, cell in enumerate(row) if is_value(cell)]
    numbers = [int(whole[1]) for at in positions if (whole := _MINUTE.fullmatch(row[at].strip()))]
    if len(numbers) < 2 or numbers[0] > 1440 or positions[0] == 0:
        return []
    # Without such a heading, a short row or a late start may well be data.
    if (len(numbers) < 5 or numbers[0] > 1) and not callers(row):
        return []
    return positions if numbers == list(range(numbers[0], numbers[0] + len(positions))) else []


def callers(row: Sequence[str]) -> list[int]:
    """The positions of headings such as HashApp and HashFunction."""
    return [at for at, cell in enumerate(row) if CALLER.fullmatch(heading_key(cell))]


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_comment(row: list[str]) -> bool:
    return row[0].lstrip().startswith("#")


def _is_record(row: list[str], width: int) -> bool:
    """Whether it holds values, and is no title such as `Exported,2024-01-31`."""
    values = sum(map(is_value, row))
    return values > 0 and (len(row) >= width or 2 * values > len(row))


def _is_like(row: list[str], below: list[str]) -> bool:
    """Whether the row holds values, and no word where the row below has a value."""
    pairs = zip(row, below, strict=False)
    above = [cell for cell, lower in pairs if is_value(lower) and cell.lower() not in MISSING]
    return any(map(is_value, row)) and all(map(is_value, above))


def _counts_columns(row: list[str]) -> bool:
    """Whether it is the header that pandas gives to columns without names, or numbers minutes."""
    if minute_columns(row):
        return True
    cells = row[1:] if row[:1] == [""] else row
    return len(cells) > 2 and cells == [str(number) for number in range(len(cells))]
