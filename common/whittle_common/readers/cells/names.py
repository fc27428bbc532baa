"""Columns of names."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Floats, Ints
from whittle_common.readers.cells.bulk import distinct_cells
from whittle_common.readers.cells.table import Table
from whittle_common.readers.formats.escaping import unescape
from whittle_common.readers.formats.source import looks_western

_NOBODY = re.compile(r"\s*(?:-1(?:[.,]0+)?(?:\s+|$))++")
_TOTALS = ("total", "totals", "sum", "grand total")
_INVISIBLE = str.maketrans("", "", "\xad\u200b\u200e\u200f\u2060\ufeff")


def names_users(table: Table) -> bool:
    """Whether there is a column of users that holds more than the marks for one not known."""
    if "user" not in table or not _NOBODY.fullmatch(table.columns["user"]):
        return "user" in table
    table.notes.append(f"ignored the column {table.heading('user')!r}, which is -1 in every row")
    return False


def read_names(table: Table, column: str) -> tuple[list[str], Ints]:
    """A column's distinct names, sorted, and each row's position among them."""
    cells, rows = distinct_cells(table.columns[column])
    read = [unescape(cell) for cell in cells]
    if table.guessed_encoding:
        table.insist(
            column,
            np.array([not looks_western(name) for name in read])[rows],
            "is not UTF-8; give the file's code page with --encoding, such as cp1251 or gbk",
        )
    if any(faults := [limits.name_fault(name) for name in read]):
        name, fault = next(pair for pair in zip(read, faults, strict=True) if pair[1])
        problem = f"cannot be used: {fault}" if name else "is not a name"
        table.refuse(column, np.array(list(map(bool, faults)))[rows], problem, "is not a name")
    names = sorted(set(read))
    if table.guessed_encoding and (accented := [name for name in names if not name.isascii()]):
        table.notes.append(f"read as Windows-1252; use --encoding if {accented[0]!r} is wrong")
    if "-1" in names and len(names) > 1:
        table.notes.append(f"took -1 for a name in {table.heading(column)!r}, not for an unknown")
    table.notes.extend(_look_alikes(names))
    position = {name: index for index, name in enumerate(names)}
    return names, np.array([position[name] for name in read], np.int64)[rows]


def read_unique_names(table: Table, column: str) -> list[str]:
    """A column of names in the file's order, none of them twice."""
    names, positions = read_names(table, column)
    if len(names) < len(positions):
        first_rows = np.unique(positions, return_index=True)[1][positions]
        repeats = first_rows != np.arange(len(positions))
        first = table.row(first_rows[repeats.argmax()])
        table.refuse(column, repeats, f"is already the name in {first}", cause="is repeated")
    return [names[position] for position in positions.tolist()]


def refuse_totals(table: Table, column: str, values: Iterable[Floats]) -> None:
    """A spreadsheet's last row of sums would otherwise pass for one more task, device or site."""
    last = len(table) - 1
    if last > 1 and unescape(table.cell(column, last)).lower().rstrip(":") in _TOTALS:
        for numbers in values:
            if np.isclose(numbers[-1], np.nansum(numbers[:-1]), rtol=0.01):
                only_last = np.arange(len(table)) == last
                table.refuse(column, only_last, "heads a row of sums; remove the row")


def _look_alikes(names: list[str]) -> list[str]:
    """A note on the first two names that may be one, typed in two ways."""
    seen: dict[str, str] = {}
    for name in names:
        plain = (
            name if name.isascii() else unicodedata.normalize("NFKC", name).translate(_INVISIBLE)
        )
        other = seen.setdefault(" ".join(plain.casefold().rstrip(".").split()), name)
        if other != name:
            return [f"{other!r} and {name!r} look alike, but count as two names"]
    return []
