"""Columns of numbers, with either decimal mark and any grouping of thousands."""

import itertools
import math
import re
import unicodedata
from collections.abc import Collection

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.readers.cells.bulk import pieces, plain_decimals
from whittle_common.readers.cells.table import Table
from whittle_common.readers.formats.columns import NAME_COLUMNS
from whittle_common.readers.formats.sheet import BETWEEN_CELLS, EITHER_MARK
from whittle_common.readers.formats.units import TIME, UNITS, Unit

_SPELLING = (
    r"[-+]?(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?"
    r"|\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
)
_NUMBER = {
    "point": re.compile(_SPELLING.format(mark=".", group=",")),
    "comma": re.compile(_SPELLING.format(mark=",", group=".")),
}
_TO_PYTHON = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}
_OTHER_MARK = "has the other decimal mark"
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\xa0\u202f\u2009", "--'   ")


def read_numbers(
    table: Table, name: str, *, missing: Collection[str] = (), outage: bool = False
) -> Floats:
    """A column's finite values, in our unit unless they are times (see times.py).

    NaN stands for the `missing` words, and `outage` admits -inf.
    """
    mark = decimal_mark(table, name)
    values = plain_decimals(table.columns[name], "." if mark == "point" else ",")
    if values is None:
        values = _spelled_numbers(table, name, mark, missing, outage)
    if name not in UNITS or UNITS[name] is TIME:
        return values
    if (unit := unit_of(table, name)) is UNITS[name][0]:
        return values
    converted = unit.convert(values)
    lost = np.isfinite(values) & ~np.isfinite(converted) & ~(outage & (converted == -np.inf))
    table.refuse(name, lost, f"is not a possible value, read as {unit.name}")
    return converted


def unit_of(table: Table, name: str) -> Unit:
    """The column's unit, which is noted if only its heading says that it is not ours."""
    ours = UNITS[name][0]
    unit = table.stated_units.get(name, ours)
    if unit is not ours and name not in table.unit_flags and table.heading(name) != unit.name:
        table.notes.append(f"read {table.heading(name)!r} as {unit.name}")
    table.units[name] = unit.name
    return unit


def check_range(table: Table, name: str, values: Floats, low: float, high: float) -> None:
    """Refuse the values outside a closed range. NaN passes."""
    ours = UNITS[name][0].name if name in table.units else ""
    unit = f" {ours}" if table.units.get(name, "") != ours else ""
    table.refuse(name, values < low, f"is below {low:,.12g}{unit}, the least allowed")
    hint = f"; if it is not in {ours}, say so with --unit {name}=UNIT" if ours and not unit else ""
    table.refuse(name, values > high, f"is above {high:,.16g}{unit}, the most allowed{hint}")


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    text = _tidy(cell)
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def in_units(values: Floats, unit: float) -> Floats:
    """`values / unit`, made whole where only rounding error keeps it from that, as in 0.3 / 0.1."""
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = values / unit
        whole = np.rint(ratio)
        if (whole == ratio).all():
            return whole
        return np.where(np.abs(ratio - whole) <= 1e-15 * np.abs(whole), whole, ratio)


def _spelled_numbers(
    table: Table, name: str, mark: str, missing: Collection[str], outage: bool
) -> Floats:
    joined, cells = table.columns[name], table.cells(name)
    values = np.full(len(cells), math.nan)
    # float() would take 1_0 for 10, and a point for the decimal mark whatever the table's is.
    if "_" not in joined and (mark == "point" or "." not in joined):
        commas = mark == "comma" and "," in joined
        values = _floats(joined.replace(",", ".").split(BETWEEN_CELLS) if commas else cells)
    doubtful = np.flatnonzero(~np.isfinite(values))
    spelled = [cells[index] for index in doubtful.tolist()]
    read = {cell: _number(cell, mark, missing, outage) for cell in dict.fromkeys(spelled)}
    if problem := next((value for value in read.values() if isinstance(value, str)), None):
        bad = np.zeros(len(cells), np.bool_)
        bad[doubtful] = [read[cell] == problem for cell in spelled]
        if problem == _OTHER_MARK:
            source = "--decimal says" if table.decimal else "other cells do (see --decimal)"
            table.insist(name, bad, f"does not use a decimal {mark}, as {source}")
        hint = "; leave the cell empty if there is no value" if "" in missing else ""
        wording = problem if problem == "is too large" else f"is not a number{hint}"
        table.refuse(name, bad, wording, cause=problem)
    values[doubtful] = [read[cell] for cell in spelled]
    return values


def _number(cell: str, mark: str, missing: Collection[str], outage: bool) -> float | str:
    """The value of a cell, or what is wrong with it."""
    text = _tidy(cell)
    if text.lower() in missing:
        return math.nan
    if outage and text.lower() in ("-inf", "-infinity"):
        return -math.inf
    if _NUMBER[mark].fullmatch(text):
        value = float(text.translate(_TO_PYTHON[mark]))
        return "is too large" if math.isinf(value) else value
    return _OTHER_MARK if is_number(text) else "is not a number" if text else "is missing"


def _floats(cells: list[str]) -> Floats:
    """NaN for the cells that need a closer look."""
    try:
        return np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return np.fromiter(map(_float_or_nan, cells), np.float64, len(cells))


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell) if cell else math.nan
    except ValueError:
        return math.nan


def _tidy(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    # Only the full-width forms are folded: folding everything would turn 10² into 102.
    wide = (unicodedata.normalize("NFKC", c) if "\uff01" <= c <= "\uff5e" else c for c in cell)
    return "".join(wide).translate(_TYPOGRAPHY).strip()


def decimal_mark(table: Table, name: str) -> str:
    """The flag's mark, else the one that the column shows, else the one that the table shows."""
    if table.decimal:
        return table.decimal
    joined = table.columns[name]
    if "," not in joined and "." not in joined:
        return "point"
    if shown := _mark_shown(joined):
        return shown
    others = (other for other in table.columns if other not in (name, *NAME_COLUMNS))
    marks = {mark for other in others if (mark := _mark_shown(table.columns[other]))}
    if len(marks) == 1:
        return marks.pop()
    # Beside semicolons, or typed as text in a workbook, 1.234 may well be above a thousand.
    if "," in joined or marks or table.delimiter in (";", None):
        for index, cell in enumerate(table.cells(name)):
            if EITHER_MARK.fullmatch(_tidy(cell)):
                raise table.fault(
                    name,
                    index,
                    "may have a decimal mark or a thousands separator; "
                    "give the decimal mark with --decimal point or --decimal comma",
                )
    return "point"


def _mark_shown(column: str) -> str | None:
    marked = (piece for piece in pieces(column) if "." in piece or "," in piece)
    for cell in itertools.chain.from_iterable(piece.split(BETWEEN_CELLS) for piece in marked):
        if "." in cell or "," in cell:
            text = _tidy(cell)
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
    return None
