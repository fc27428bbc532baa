"""Columns of numbers, with either decimal mark and any grouping of thousands."""

import math
import re
import unicodedata
from collections.abc import Collection

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.readers.columns import NAME_COLUMNS
from whittle_common.readers.delimited import EITHER_MARK
from whittle_common.readers.table import BETWEEN_CELLS, Table

_SPELLING = (
    r"[-+]?(?:[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?"
    r"|\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
)
_NUMBER = {
    "point": re.compile(_SPELLING.format(mark=".", group=",")),
    "comma": re.compile(_SPELLING.format(mark=",", group=".")),
}
_TO_PYTHON = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}
_DIGITS_AS_ZEROS = str.maketrans("123456789", "0" * 9)
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2019\xa0\u202f\u2009", "--'   ")


def read_numbers(
    table: Table, name: str, *, missing: Collection[str] = (), outage: bool = False
) -> Floats:
    """A column's finite values. NaN stands for the `missing` words; `outage` admits -inf."""
    joined = table.columns[name]
    if (counts := _plain_counts(joined, len(table))) is not None:
        return counts
    cells = table.cells(name)
    mark = _decimal_mark(table, name, cells)
    values = np.full(len(cells), math.nan)
    # float() would take 1_0 for 10, and a point for the decimal mark whatever the table's is.
    if "_" not in joined and (mark == "point" or "." not in joined):
        commas = mark == "comma" and "," in joined
        values = _floats([cell.replace(",", ".") for cell in cells] if commas else cells)
    known: dict[str, float] = {}
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        cell = cells[index]
        if cell not in known:
            text = _tidy(cell)
            if text.lower() in missing:
                known[cell] = math.nan
            elif outage and text.lower() in ("-inf", "-infinity"):
                known[cell] = -math.inf
            elif _NUMBER[mark].fullmatch(text):
                known[cell] = float(text.translate(_TO_PYTHON[mark]))
                if math.isinf(known[cell]):
                    raise table.fault(name, index, "is too large")
            elif is_number(text):
                source = "--decimal says" if table.decimal else "other cells do (see --decimal)"
                raise table.fault(name, index, f"does not use a decimal {mark}, as {source}")
            else:
                hint = "; leave the cell empty if there is no value" if "" in missing else ""
                raise table.fault(name, index, f"is not a number{hint}")
        values[index] = known[cell]
    return values


def check_range(table: Table, name: str, values: Floats, low: float, high: float) -> None:
    """Refuse the first value outside a closed range. NaN passes."""
    table.refuse(name, values < low, f"is below {low:,.12g}, the least allowed")
    table.refuse(name, values > high, f"is above {high:,.16g}, the most allowed")


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    text = _tidy(cell)
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def in_units(values: Floats, unit: float) -> Floats:
    """`values / unit`, made whole where only rounding error keeps it from that, as in 0.3 / 0.1."""
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = values / unit
        whole = np.rint(ratio)
        return np.where(np.abs(ratio - whole) <= 1e-15 * np.abs(whole), whole, ratio)


def _plain_counts(joined: str, rows: int) -> Floats | None:
    """The fast path, for a column with nothing but 1 to 15 digits in each cell."""
    shape = joined.translate(_DIGITS_AS_ZEROS) if joined.isascii() else ""
    if "0" not in shape or "0" * 16 in shape or shape.strip("0" + BETWEEN_CELLS):
        return None
    counts = np.fromstring(joined, np.int64, sep=BETWEEN_CELLS)
    return counts.astype(np.float64) if len(counts) == rows else None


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


def _decimal_mark(table: Table, name: str, cells: list[str]) -> str:
    """The flag's mark, else the one that the column shows, else the one that the table shows."""
    if table.decimal:
        return table.decimal
    joined = table.columns[name]
    if "," not in joined and "." not in joined:
        return "point"
    if shown := _mark_shown(cells):
        return shown
    others = (other for other in table.columns if other not in (name, *NAME_COLUMNS))
    marks = {mark for other in others if (mark := _mark_shown(table.cells(other)))}
    if len(marks) == 1:
        return marks.pop()
    # Beside semicolons, or typed as text in a workbook, 1.234 may well be above a thousand.
    if "," in joined or marks or table.delimiter in (";", None):
        for index, cell in enumerate(cells):
            if EITHER_MARK.fullmatch(_tidy(cell)):
                raise table.fault(
                    name,
                    index,
                    "may have a decimal mark or a thousands separator; "
                    "give the decimal mark with --decimal point or --decimal comma",
                )
    return "point"


def _mark_shown(cells: list[str]) -> str | None:
    for cell in cells:
        if "." in cell or "," in cell:
            text = _tidy(cell)
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
    return None
