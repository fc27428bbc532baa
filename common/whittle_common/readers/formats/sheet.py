"""What every format is turned into: a header, and blocks of columns below it."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from whittle_common.base.arrays import Bools, Ints
from whittle_common.readers.formats.header import Rows, Top
from whittle_common.readers.formats.layouts import Layout
from whittle_common.readers.formats.remarks import Remarks

# No cell holds one, since every line end has become a line feed.
BETWEEN_CELLS = "\r"
BLOCK_ROWS = 500
"""Few enough that rows are freed before the garbage collector starts to revisit them."""

EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
"""A cell such as 1,234, whose mark may be decimal or may group thousands."""


class Block(NamedTuple):
    """Some rows. Each column is one text, which takes a tenth of the memory of a list of cells."""

    columns: list[str]
    row_numbers: Ints

    def only(self, kept: Bools) -> "Block":
        flags = kept.tolist()
        cells = (itertools.compress(text.split(BETWEEN_CELLS), flags) for text in self.columns)
        return Block(list(map(BETWEEN_CELLS.join, cells)), self.row_numbers[kept])


@dataclass(frozen=True)
class Sheet:
    """A table whose cells are still text, and are split only when asked for."""

    format: str
    header: list[str]
    """The numbers from 1, if the file has none."""
    blocks: Callable[[Sequence[int]], Iterator[Block]]
    """The rows that are not empty, given the positions of the columns to keep."""
    delimiter: str | None = ","
    """None in a workbook."""
    first_rows: Rows = ()
    """Only in a file without a header."""
    titles: Sequence[list[str]] = ()
    """The rows above the header, or above the first row."""
    layout: Layout | None = None


def numbered(width: int) -> list[str]:
    return [str(number) for number in range(1, width + 1)]


def clock_text(seconds: float) -> str:
    """A length of time as h:mm:ss."""
    minutes, microseconds = divmod(round(abs(seconds) * 10**6), 60 * 10**6)
    return f"{'-' * (seconds < 0)}{minutes // 60}:{minutes % 60:02}:{microseconds / 1e6:09.6f}"


def sheet_of_rows(
    form: str, rows: Iterator[list[str]], top: Top, delimiter: str | None, remarks: Remarks
) -> Sheet:
    """`rows` are all of a file's, empty ones included, so that counting them numbers them."""
    *titles, row = itertools.islice(rows, top.index_ + 1)
    body = rows if top.is_header else itertools.chain([row], rows)
    first = top.index_ + 1 + top.is_header
    return Sheet(
        format=form,
        header=row if top.is_header else numbered(top.width),
        blocks=lambda at: blocks_of_rows(body, first, top.width, at, delimiter, remarks),
        delimiter=delimiter,
        first_rows=top.first_rows,
        titles=titles,
    )


def blocks_of_rows(
    rows: Iterator[list[str]],
    first: int,
    width: int,
    positions: Sequence[int],
    delimiter: str | None,
    remarks: Remarks,
) -> Iterator[Block]:
    """Blocks from rows of any width, of which the first has the number `first`."""
    while block := list(itertools.islice(rows, BLOCK_ROWS)):
        numbers = np.arange(first, first + len(block), dtype=np.int64)
        first += len(block)
        if set(map(len, block)) != {width} or not all(map(str.strip, map(itemgetter(0), block))):
            kept = [
                index
                for index, (row, number) in enumerate(zip(block, numbers.tolist(), strict=True))
                if "".join(row).strip() and _fit(row, number, width, delimiter, remarks)
            ]
            block, numbers = [block[index] for index in kept], numbers[kept]
        if block:
            columns = [BETWEEN_CELLS.join(map(itemgetter(at), block)) for at in positions]
            yield Block(columns, numbers)


def _fit(row: list[str], number: int, width: int, delimiter: str | None, remarks: Remarks) -> bool:
    """Pad a short row to the table's width, and say whether the row can be used."""
    if "".join(row[width:]).strip():
        what = "a space" if delimiter == " " else repr(delimiter)
        problem = f"{len(row)} cells under a header of {width}"
        remarks.bad_row(
            number, "too many cells", f"{problem}; a cell that holds {what} needs quotation marks"
        )
        return False
    if len(row) < width:
        if delimiter == " ":
            problem = f"{len(row)} cell(s) in a table of {width} columns"
            remarks.bad_row(number, "too few cells", f"{problem}; spaces hide which is missing")
            return False
        remarks.short_rows.append(number)
        row += [""] * (width - len(row))
    return True
