"""Rows of text from delimited files, and the search for the header among them."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from whittle_common.base.errors import InputError
from whittle_common.readers.columns import Wanted

EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
"""A cell such as 1,234, whose mark may be decimal or may group thousands."""

HEADER_SEARCH_ROWS = 100
_HEADER_SEARCH_CHARACTERS = 2**18


@dataclass(frozen=True)
class Grid:
    """A file's rows from its first, empty ones included, so that counting them numbers them."""

    rows: Iterator[list[str]]
    header_index: int
    delimiter: str | None
    """None in a workbook."""
    notes: list[str] = field(default_factory=list)


def best_header(rows: Iterable[list[str]], wanted: Wanted) -> tuple[int, int, int]:
    """The score, width and index of the first row that names the most columns."""
    best = (0, 0, 0)
    for index, row in enumerate(itertools.islice(rows, HEADER_SEARCH_ROWS)):
        score = wanted.score(row)
        # Where no row names a column, the widest is the one to show in the message.
        if score > best[0] or (best[0] == 0 and len(row) > best[1]):
            best = (score, len(row), index)
    return best


def delimited_grid(path: str, text: str, wanted: Wanted) -> Grid:
    """Split text at the delimiter under which a header appears."""
    top = text[:_HEADER_SEARCH_CHARACTERS]
    # The tab leads so that it wins in a file of one column, whose commas are then decimal marks.
    headers = {mark: best_header(_sample(top, mark), wanted) for mark in "\t,;|"}
    delimiter = max(headers, key=lambda mark: headers[mark][:2])
    header_index = headers[delimiter][2]
    notes: list[str] = []
    return Grid(_rows(path, text, delimiter, header_index, notes), header_index, delimiter, notes)


def _sample(text: str, delimiter: str) -> Iterator[list[str]]:
    try:
        yield from csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        return


def _rows(
    path: str, text: str, delimiter: str, header_index: int, notes: list[str]
) -> Iterator[list[str]]:
    # StringIO would hold four bytes a character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), encoding="utf-8")
    titles = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    body = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    count = 0
    try:
        yield from itertools.islice(titles, header_index + 1)
        for count, row in enumerate(body, 1):  # noqa: B007
            yield row
    except csv.Error:
        raise InputError(
            f"{path}, row {header_index + count + 2}: a quotation mark is misplaced or never "
            f"closed, or a cell is longer than {csv.field_size_limit():,} characters"
        ) from None
    if body.line_num > count:
        notes.append(f"took {body.line_num - count:,} line(s) for parts of quoted cells, not rows")
