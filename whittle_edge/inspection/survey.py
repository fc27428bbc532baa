"""What a table's columns hold, before any has a meaning."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.dates import MICROSECONDS, holds_dates, read_moments
from whittle_common.readers.cells.derived import NUMBER_IN_TEXT
from whittle_common.readers.cells.numbers import is_number, read_numbers
from whittle_common.readers.cells.opening import read_every_column
from whittle_common.readers.cells.table import Table
from whittle_common.readers.formats.columns import Wanted, heading_key
from whittle_common.readers.formats.header import MISSING
from whittle_common.readers.formats.layouts import CALL_COUNTS, CLOCK
from whittle_common.readers.formats.source import Source

_SHOWN_OF_MINUTES = 12
_POINT = re.compile(r"(?i)(point ?z? ?)?[(\[]?-?\d+\.\d+(, ?| )-?\d+\.\d+( \S+)?[)\]]?")


@dataclass(frozen=True)
class Column:
    """What one column holds."""

    position: int
    heading: str
    mapped_as: str
    """What names it in --map."""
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

    @property
    def ascending(self) -> float:
        """The share of its steps that do not go down."""
        return float((np.diff(self.known) >= 0).mean()) if len(self.known) > 1 else 1

    def joined(self, sign: str, other: "Column") -> "Column":
        """The sum or the difference. Its values are good for a guess, and heed no unit."""
        values = self.values + (other.values if sign == "+" else -other.values)
        mapped_as = f"{self.mapped_as}{sign}{other.mapped_as}"
        return replace(self, mapped_as=mapped_as, values=values, distinct=len(np.unique(values)))


@dataclass(frozen=True)
class Survey:
    table: Table
    columns: list[Column]
    derived: list[Column]
    """Those that --map could make of them."""


def survey(source: Source, kind: str | None, scenario: Scenario) -> Survey:
    table = read_every_column(source, Wanted.of(scenario, kind), scenario)
    table = replace(table, row_numbers=np.arange(len(table)))
    names = list(table.columns)[: _SHOWN_OF_MINUTES if table.layout is CALL_COUNTS else None]
    columns = [_column(table, name, scenario) for name in names]
    return Survey(table, columns, [] if table.layout else list(_derived(table, columns)))


def _derived(table: Table, columns: list[Column]) -> Iterator[Column]:
    """Each time of day with the nearest column of days, and the two numbers of each point."""
    days = [c for c in columns if c.holds == "date-times" and not (c.known % 86_400).any()]
    for column in columns:
        if re.fullmatch(CLOCK, column.example) and (others := [c for c in days if c is not column]):
            day = min(others, key=lambda other: abs(other.position - column.position))
            joined = day.joined("+", column)
            yield replace(joined, heading=column.heading, position=column.position)
        elif column.holds == "text" and _POINT.fullmatch(column.example):
            found = map(NUMBER_IN_TEXT.findall, table.cells(str(column.position)))
            pairs = np.array([[*numbers, "nan", "nan"][:2] for numbers in found], float).T
            # Well-known text has the longitude first. People write the latitude first.
            east = int(not column.example.upper().startswith("POINT"))
            east = 1 - east if np.nanmedian(np.abs(pairs[1 - east])) > 90 else east
            for at, name in ((east, "longitude"), (1 - east, "latitude")):
                yield Column(
                    -1 - at,
                    name,
                    f"{column.mapped_as}:{at + 1}",
                    "numbers",
                    pairs[at],
                    "",
                    0,
                    column.distinct,
                )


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
                values[rows] = read
    counts = int((~given).sum()), len(distinct) - len(absent)
    if holds == "numbers" and (values[given] == -1).all():
        holds, values = "nothing", np.full(len(cells), np.nan)
    at, heading = table.positions[name], table.heading(name)
    # A comma would end the pair in --map.
    alike = list(map(heading_key, table.header)).count(heading_key(heading))
    mapped_as = str(at + 1) if "," in heading or alike > 1 or not heading else heading
    return Column(at, heading, mapped_as, holds, values, example, *counts)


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
