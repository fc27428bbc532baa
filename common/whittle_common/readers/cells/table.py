"""A table's wanted columns as text, each cell traceable to its row."""

import dataclasses
import itertools
import logging
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from whittle_common.base.arrays import Bools, Ints
from whittle_common.base.errors import InputError
from whittle_common.readers.cells.bulk import pieces
from whittle_common.readers.formats.columns import listing
from whittle_common.readers.formats.layouts import Layout
from whittle_common.readers.formats.remarks import Reading, Remarks, announce, skipping_hint
from whittle_common.readers.formats.sheet import BETWEEN_CELLS, Block
from whittle_common.readers.formats.units import Unit

_Read = TypeVar("_Read")

log = logging.getLogger("whittle_edge.inputs")


class _BadRows(Exception):
    """Leaves a reader, which `Table.parse` may call again without these rows."""

    def __init__(self, error: InputError, row_numbers: Ints, cause: str) -> None:
        self.error, self.row_numbers, self.cause = error, row_numbers, cause


@dataclass(frozen=True)
class Table:
    """The rows of a file that are not empty."""

    path: str
    format: str
    layout: Layout | None
    headed: bool
    """Whether the file has a header of its own."""
    header: list[str]
    positions: dict[str, int]
    """Where in the header each of our columns is."""
    mapped: Collection[str]
    """The columns that --map names."""
    columns: dict[str, str]
    """Each column as one text."""
    row_numbers: Ints
    """As a spreadsheet shows them."""
    delimiter: str | None
    decimal: str | None
    guessed_encoding: bool
    stated_units: Mapping[str, Unit]
    """By --unit, or else by a heading."""
    unit_flags: Collection[str]
    """The columns that --unit names."""
    remarks: Remarks
    notes: list[str] = field(default_factory=list)
    """What a reader passed over or assumed."""
    units: dict[str, str] = field(default_factory=dict)
    """What a reader took each column to be in."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def cells(self, name: str) -> list[str]:
        """A column as it is in the file."""
        return self.columns[name].split(BETWEEN_CELLS)

    def first_cells(self, name: str, count: int) -> list[str]:
        """The top of a column."""
        cells = (piece.split(BETWEEN_CELLS) for piece in pieces(self.columns[name]))
        return list(itertools.islice(itertools.chain.from_iterable(cells), count))

    def cell(self, name: str, index: int) -> str:
        """One cell, for a message. It takes time in proportion to the index."""
        if index == len(self) - 1:
            return self.columns[name][self.columns[name].rfind(BETWEEN_CELLS) + 1 :].strip()
        return self.first_cells(name, index + 1)[index].strip()

    def row(self, index: int) -> str:
        """Where it is in the file, for a message."""
        return self.remarks.row(self.row_numbers[index])

    def heading(self, name: str) -> str:
        return " ".join(self.header[self.positions[name]].split())

    def require(self, *names: str, hint: str = "") -> None:
        """Refuse a table that has none of these columns."""
        if not any(name in self for name in names):
            raise InputError(
                f"{self.path} has no column {' or '.join(names)}; {listing(self.header)}; "
                f"name yours with --map {names[0]}=COLUMN{hint}"
                + (", or the file's code page with --encoding" if self.guessed_encoding else "")
            )

    def fault(self, name: str, index: int, problem: str) -> InputError:
        """An error that names a cell by file, row and column, then quotes it before the problem."""
        cell = self.cell(name, index)
        shown = repr(cell if len(cell) <= 40 else f"{cell[:40]}...") if cell else "an empty cell"
        place = f"{self.row(index)}, column {self.heading(name)}"
        return InputError(f"{self.path}, {place}: {shown} {problem}")

    def refuse(self, name: str, bad: Bools, problem: str, cause: str | None = None) -> None:
        """Refuse the bad rows, if there are any, in a way that --skip-bad-rows can get past.

        They are counted under `cause`, or else under the problem up to its first semicolon.
        """
        if bad.any():
            error = self.fault(name, int(bad.argmax()), problem)
            cause = f"{name.rstrip('+-=')} {cause or problem.partition(';')[0]}"
            raise _BadRows(error, self.row_numbers[bad], cause)

    def insist(self, name: str, bad: Bools, problem: str) -> None:
        """Refuse the first bad cell, where the cure is a flag and not the loss of its row."""
        if bad.any():
            raise self.fault(name, int(bad.argmax()), problem)

    def attempt(self, read: Callable[["Table"], _Read]) -> tuple["Table", _Read]:
        """The rows that `read` accepts, and what it makes of them."""
        table, remarks = self, self.remarks
        while True:
            try:
                return table, read(table)
            except _BadRows as bad:
                count = len(bad.row_numbers)
                if count == len(table):
                    rest = "; the rows before were skipped, so none is left" * bool(remarks.skipped)
                    raise InputError(f"{bad.error}{rest}") from None
                if not remarks.skipping:
                    raise InputError(f"{bad.error}; {skipping_hint(count)}") from None
                remarks.skip(bad.cause, count, int(bad.row_numbers[0]))
                table = table.only(~np.isin(table.row_numbers, bad.row_numbers))
                table.notes.clear()

    def parse(self, read: Callable[["Table"], _Read], notes: list[str] | None = None) -> _Read:
        """What `read` makes of the table. Its notes are logged in one line, or join `notes`."""
        table, found = self.attempt(read)
        remarks = self.remarks
        lines = remarks.lines() + list(dict.fromkeys(table.notes))
        if notes is not None:
            notes += lines
        elif lines:
            log.warning("%s: %s", self.path, "; ".join(lines))
        announce(
            Reading(
                self.path,
                self.layout.name if self.layout else self.format,
                len(table),
                remarks.skipped,
                self.positions,
                table.units,
            )
        )
        return found

    def column(self, name: str) -> "Table":
        """A table of this column alone."""
        return dataclasses.replace(self, columns={name: self.columns[name]})

    def only(self, kept: Bools) -> "Table":
        """A table of some rows, which shares this one's notes."""
        texts, numbers = Block(list(self.columns.values()), self.row_numbers).only(kept)
        columns = dict(zip(self.columns, texts, strict=True))
        return dataclasses.replace(self, columns=columns, row_numbers=numbers)
