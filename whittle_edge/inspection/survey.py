"""What a table's columns hold, before any has a meaning."""

import re
from dataclasses import dataclass, replace

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.dates import MICROSECONDS, holds_dates, read_moments
from whittle_common.readers.cells.numbers import is_number, read_numbers
from whittle_common.readers.cells.table import Table, table_of
from whittle_common.readers.formats.columns import KNOWN, Wanted, heading_key
from whittle_common.readers.formats.header import MISSING
from whittle_common.readers.formats.recognition import open_sheet
from whittle_common.readers.formats.remarks import Remarks
from whittle_common.readers.formats.sheet import Sheet
from whittle_common.readers.formats.source import Source

MOST_COLUMNS = 200


@dataclass(frozen=True)
class Column:
    position: int
    heading: str
    holds: str
    """`numbers`, `date-times`, `text` or `nothing`."""
    values: Floats
    """A date-time is in seconds. Text, and a cell that is missing or bad, are NaN."""
    example: str
    missing: int
    distinct: int

    @property
    def key(self) -> str:
        return heading_key(self.heading)

    @property
    def words(self) -> str:
        """The heading in lower case, with a space between its words."""
        parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.heading)
        return " ".join(re.findall(r"[^\W_]+", parted.lower()))

    @property
    def known(self) -> Floats:
        return self.values[np.isfinite(self.values)]


@dataclass(frozen=True)
class Survey:
    sheet: Sheet
    columns: list[Column]
    rows: int

    @property
    def has_header(self) -> bool:
        return self.sheet.first_row is None


def survey(source: Source, scenario: Scenario) -> Survey:
    wanted = Wanted.of(scenario, KNOWN)
    remarks = Remarks(source.path, skipping=True)
    sheet = open_sheet(source, wanted, scenario.decimal, remarks)
    positions = {str(at): at for at in range(min(len(sheet.header), MOST_COLUMNS))}
    table = table_of(source, sheet, positions, Wanted((), {}), scenario.decimal, remarks)
    return Survey(sheet, [_column(table, name, scenario) for name in positions], len(table))


def _column(table: Table, name: str, scenario: Scenario) -> Column:
    cells = table.cells(name)
    distinct = dict.fromkeys(cells)
    absent = {cell for cell in distinct if len(cell) < 9 and cell.strip().lower() in MISSING}
    given = ~np.fromiter(map(absent.__contains__, cells), np.bool_, len(cells))
    values, holds, example = np.full(len(cells), np.nan), "nothing", ""
    if given.any():
        part = table.column(name) if given.all() else table.column(name).only(given)
        top = part.first_cells(name, 100)
        holds, example = "text", top[0].strip()
        if 2 * sum(map(is_number, top)) > len(top):
            holds = "numbers"
        elif holds_dates(part, name):
            holds = "date-times"
        if holds != "text":
            try:
                rows, read = part.parse(lambda rows: _values(rows, name, holds, scenario), [])
            except InputError:
                holds = "text"
            else:
                values[np.searchsorted(table.row_numbers, rows)] = read
    counts = int((~given).sum()), len(distinct) - len(absent)
    return Column(table.positions[name], table.heading(name), holds, values, example, *counts)


def _values(table: Table, name: str, holds: str, scenario: Scenario) -> tuple[Ints, Floats]:
    """A doubt is settled either way here. Reading the file for a run then names it."""
    if holds == "numbers":
        try:
            return table.row_numbers, read_numbers(table, name)
        except InputError:
            return table.row_numbers, read_numbers(replace(table, decimal="point"), name)
    try:
        [stamps_us] = read_moments(table, [name], scenario.date_order)
    except InputError:
        [stamps_us] = read_moments(table, [name], "dmy")
    return table.row_numbers, stamps_us / MICROSECONDS
