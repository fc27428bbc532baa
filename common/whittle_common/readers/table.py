"""The one reader of tables: the wanted columns as text, each cell traceable to its row."""

import itertools
import logging
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import TypeVar

import numpy as np

from whittle_common.base.arrays import Bools, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.held_table import HeldTable
from whittle_common.model.scenario import Scenario
from whittle_common.readers.columns import FILES, Wanted, listing
from whittle_common.readers.delimited import Grid, delimited_grid
from whittle_common.readers.source import Source, load
from whittle_common.readers.workbook import workbook_grid

_Read = TypeVar("_Read")

log = logging.getLogger("whittle_edge.inputs")

# Few enough that rows are freed before the garbage collector starts to revisit them.
_BATCH_ROWS = 500
_VALUE = re.compile(r"[-+]?\d[-+\d\s.,:/TZ]*")
# No cell holds one, since every line end has become a line feed.
BETWEEN_CELLS = "\r"


@dataclass(frozen=True)
class Table:
    """The rows of a file that are not empty."""

    path: str
    header: list[str]
    positions: dict[str, int]
    """Where in the header each of our columns is."""
    mapped: Collection[str]
    """The columns that --map names."""
    columns: dict[str, str]
    """Each column as one text, which takes a tenth of the memory of a list of cells."""
    row_numbers: Ints
    """As a spreadsheet shows them."""
    delimiter: str | None
    decimal: str | None
    guessed_encoding: bool
    notes: list[str]
    """What was passed over or assumed, for `report`."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def cells(self, name: str) -> list[str]:
        """A column as it is in the file."""
        return self.columns[name].split(BETWEEN_CELLS)

    def first_cells(self, name: str, count: int) -> list[str]:
        """The top of a column."""
        return self.columns[name].split(BETWEEN_CELLS, count)[:count]

    def cell(self, name: str, index: int) -> str:
        """One cell, for a message. It takes time in proportion to the index."""
        return self.first_cells(name, index + 1)[index].strip()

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
        heading = " ".join(self.header[self.positions[name]].split())
        return InputError(
            f"{self.path}, row {self.row_numbers[index]}, column {heading}: {shown} {problem}"
        )

    def refuse(self, name: str, bad: Bools, problem: str) -> None:
        """Raise the fault of the first bad cell, if there is one."""
        if bad.any():
            raise self.fault(name, int(bad.argmax()), problem)

    def parse(self, read: Callable[["Table"], _Read]) -> _Read:
        """What `read` makes of the table. Its notes are then logged in one line."""
        found = read(self)
        if self.notes:
            log.warning("%s: %s", self.path, "; ".join(self.notes))
        return found


def open_table(scenario: Scenario, setting: str, may_lack: Collection[str] = ()) -> Table:
    """The table in the file that a setting names, read as the scenario says."""
    if (path := getattr(scenario, setting)) is None:
        raise InputError(f"no --{setting} file was given")
    wanted = Wanted.of(scenario, FILES[setting], may_lack)
    return read_table(open_source(path, scenario), wanted, scenario.decimal)


def open_source(path: str, scenario: Scenario) -> Source:
    """The content of a file, or of the table that stands in its place."""
    if isinstance(path, HeldTable):
        from whittle_common.readers.frames import held_text

        return Source(path, held_text(path, scenario.decimal))
    return load(path, scenario.encoding)


def read_table(source: Source, wanted: Wanted, decimal: str | None) -> Table:
    """Find the header, and collect the wanted columns below it."""
    path, content = source.path, source.content
    if isinstance(content, bytes):
        grid = workbook_grid(path, content, wanted, "," if decimal == "comma" else ".")
    elif not content or content.isspace():
        raise InputError(f"{path} is empty")
    else:
        grid = delimited_grid(path, content, wanted)
    *titles, header = itertools.islice(grid.rows, grid.header_index + 1)
    try:
        positions = wanted.locate(path, header)
    except InputError as error:
        if source.guessed and not "".join(header).isascii():
            raise InputError(f"{error}; give the file's code page with --encoding") from None
        raise
    notes = _title_notes(path, titles, positions) + wanted.ignored(header, positions)

    parts: dict[str, list[str]] = {name: [] for name in positions}
    numbers = []
    for rows, row_numbers in _batches(path, grid, len(header), notes) if positions else ():
        numbers.append(row_numbers)
        for name, position in positions.items():
            parts[name].append(BETWEEN_CELLS.join(map(itemgetter(position), rows)))
    if positions and not numbers:
        raise InputError(f"{path} has a header but no rows")
    return Table(
        path=path,
        header=header,
        positions=positions,
        mapped=wanted.mapped,
        columns={name: BETWEEN_CELLS.join(parts.pop(name)) for name in positions},
        row_numbers=np.concatenate(numbers) if numbers else np.zeros(0, np.int64),
        delimiter=grid.delimiter,
        decimal=decimal,
        guessed_encoding=source.guessed,
        notes=notes + grid.notes,
    )


def _title_notes(path: str, titles: list[list[str]], positions: dict[str, int]) -> list[str]:
    if titles and len(positions) > 2 and len(titles[-1]) > max(positions.values()):
        values = [_VALUE.fullmatch(titles[-1][at].strip()) for at in positions.values()]
        if 2 * sum(map(bool, values)) > len(values):
            raise InputError(
                f"{path}, row {len(titles)}: this looks like data, but the header is below it"
            )
    texts = [text for row in titles if (text := "".join(row).strip())]
    count = sum(not text.startswith("sep=") for text in texts)
    return [f"skipped {count} line(s) above the header in row {len(titles) + 1}"] if count else []


def _batches(
    path: str, grid: Grid, width: int, notes: list[str]
) -> Iterator[tuple[list[list[str]], Ints]]:
    """The rows that are not empty, at the header's width or more, with their numbers."""
    first = grid.header_index + 2
    short = []
    while rows := list(itertools.islice(grid.rows, _BATCH_ROWS)):
        numbers = np.arange(first, first + len(rows), dtype=np.int64)
        first += len(rows)
        if set(map(len, rows)) != {width} or not all(map(str.strip, map(itemgetter(0), rows))):
            kept = [index for index, row in enumerate(rows) if "".join(row).strip()]
            rows, numbers = [rows[index] for index in kept], numbers[kept]
            for row, number in zip(rows, numbers.tolist(), strict=True):
                if len(row) < width:
                    short.append(number)
                    row += [""] * (width - len(row))
                elif "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, row {number}: {len(row)} cells under a header of {width}; "
                        f"a cell that holds {grid.delimiter!r} needs quotation marks"
                    )
        if rows:
            yield rows, numbers
    if short:
        notes.append(f"filled {len(short):,} short row(s) with empty cells, first row {short[0]}")
