"""The one reader of tables: the wanted columns as text, each cell traceable to its row."""

import dataclasses
import itertools
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from whittle_common.base.arrays import Bools, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.held_table import HeldTable
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.bulk import pieces
from whittle_common.readers.formats.columns import FILES, Wanted, listing
from whittle_common.readers.formats.header import is_value
from whittle_common.readers.formats.recognition import open_sheet
from whittle_common.readers.formats.remarks import Reading, Remarks, announce, skipping_hint
from whittle_common.readers.formats.sheet import BETWEEN_CELLS, Block, Sheet
from whittle_common.readers.formats.source import Source, load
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
        place = f"row {self.row_numbers[index]}, column {self.heading(name)}"
        return InputError(f"{self.path}, {place}: {shown} {problem}")

    def refuse(self, name: str, bad: Bools, problem: str, cause: str | None = None) -> None:
        """Refuse the bad rows, if there are any, in a way that --skip-bad-rows can get past.

        They are counted under `cause`, or else under the problem up to its first semicolon.
        """
        if bad.any():
            error = self.fault(name, int(bad.argmax()), problem)
            raise _BadRows(
                error, self.row_numbers[bad], f"{name} {cause or problem.partition(';')[0]}"
            )

    def insist(self, name: str, bad: Bools, problem: str) -> None:
        """Refuse the first bad cell, where the cure is a flag and not the loss of its row."""
        if bad.any():
            raise self.fault(name, int(bad.argmax()), problem)

    def parse(self, read: Callable[["Table"], _Read], notes: list[str] | None = None) -> _Read:
        """What `read` makes of the table. Its notes are logged in one line, or join `notes`."""
        table, remarks = self, self.remarks
        while True:
            try:
                found = read(table)
                break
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
        lines = remarks.lines() + list(dict.fromkeys(table.notes))
        if notes is not None:
            notes += lines
        elif lines:
            log.warning("%s: %s", self.path, "; ".join(lines))
        announce(
            Reading(
                self.path, self.format, len(table), remarks.skipped, self.positions, table.units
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


def open_table(scenario: Scenario, setting: str, may_lack: Collection[str] = ()) -> Table:
    """The table in the file that a setting names, read as the scenario says."""
    if (path := getattr(scenario, setting)) is None:
        raise InputError(f"no --{setting} file was given")
    wanted = Wanted.of(scenario, FILES[setting], may_lack)
    return read_table(open_source(path, scenario), wanted, scenario.decimal)


def open_source(path: str, scenario: Scenario) -> Source:
    """The content of a file, or of the table that stands in its place."""
    if isinstance(path, HeldTable):
        from whittle_common.readers.formats.in_memory import held_text

        return Source(path, held_text(path, scenario.decimal))
    return load(path, scenario.encoding)


def read_table(source: Source, wanted: Wanted, decimal: str | None) -> Table:
    """Find the header, and collect the wanted columns below it."""
    path, remarks = source.path, Remarks(source.path, wanted.skip_bad_rows)
    sheet = open_sheet(source, wanted, decimal, remarks)
    positions = _positions(source, sheet, wanted)
    remarks.notes[:0] = _header_notes(path, sheet, positions, wanted)
    return table_of(source, sheet, positions, wanted, decimal, remarks)


def table_of(
    source: Source,
    sheet: Sheet,
    positions: dict[str, int],
    wanted: Wanted,
    decimal: str | None,
    remarks: Remarks,
) -> Table:
    """The sheet's columns at these positions."""
    path = source.path
    blocks = list(sheet.blocks(list(positions.values()))) if positions else []
    if positions and not blocks:
        lack = (
            f"no usable row: {remarks.lines()[-1]}" if remarks.skipped else "a header but no rows"
        )
        raise InputError(f"{path} has {lack}")
    return Table(
        path=path,
        format=sheet.format,
        header=sheet.header,
        positions=positions,
        mapped=wanted.mapped,
        columns={
            name: BETWEEN_CELLS.join(block.columns[index] for block in blocks)
            for index, name in enumerate(positions)
        },
        row_numbers=np.concatenate([np.zeros(0, np.int64), *(b.row_numbers for b in blocks)]),
        delimiter=sheet.delimiter,
        decimal=decimal,
        guessed_encoding=source.guessed,
        stated_units=wanted.stated_units(sheet.header, positions),
        unit_flags=wanted.units,
        remarks=remarks,
    )


def _positions(source: Source, sheet: Sheet, wanted: Wanted) -> dict[str, int]:
    if sheet.first_row is not None:
        return wanted.locate_by_number(source.path, sheet.first_row, len(sheet.header))
    try:
        return wanted.locate(source.path, sheet.header, sheet.meanings)
    except InputError as error:
        if source.guessed and not "".join(sheet.header).isascii():
            raise InputError(f"{error}; give the file's code page with --encoding") from None
        raise


def _header_notes(path: str, sheet: Sheet, positions: dict[str, int], wanted: Wanted) -> list[str]:
    titles, row = sheet.titles, len(sheet.titles) + 1
    texts = [text for title in titles if (text := "".join(title).strip())]
    count = sum(not text.startswith("sep=") for text in texts)
    if sheet.first_row is not None or sheet.meanings:
        return [f"skipped {count} line(s) above row {row}"] if count else []
    if titles and _is_data(titles[-1], list(positions.values())):
        raise InputError(f"{path}, row {row - 1}: this looks like data, but the header is below it")
    notes = [f"skipped {count} line(s) above the header in row {row}"] if count else []
    if all(is_value(cell) for cell in sheet.header if cell):
        notes.append(
            f"took row {row} for the numbers of the columns; if it is data, use --no-header"
        )
    return notes + wanted.ignored(sheet.header, positions)


def _is_data(row: list[str], positions: Sequence[int]) -> bool:
    if len(positions) < 3 or len(row) <= max(positions):
        return False
    return 2 * sum(is_value(row[at]) for at in positions) > len(positions)
