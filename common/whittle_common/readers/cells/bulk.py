"""Whole columns at once: the fast ways through a text of a million cells."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.readers.formats.sheet import BETWEEN_CELLS

DIGITS_AS_ZEROS = str.maketrans("123456789", "0" * 9)

_PIECE = 2**16
"""Characters at a time, few enough that what is made of them stays in the processor's cache."""
_END = BETWEEN_CELLS.encode()
_POWERS = np.array([float(10**power) for power in range(19)])


def pieces(column: str) -> Iterator[str]:
    """The column in parts of whole cells."""
    start = 0
    while (end := column.find(BETWEEN_CELLS, start + _PIECE)) >= 0:
        yield column[start:end]
        start = end + 1
    yield column[start:]


def distinct_cells(column: str) -> tuple[list[str], Ints]:
    """The distinct cells in order of first appearance, and each row's position among them."""
    position: dict[str, int] = defaultdict(itertools.count().__next__)
    parts = (piece.split(BETWEEN_CELLS) for piece in pieces(column))
    rows = [np.fromiter(map(position.__getitem__, part), np.int64, len(part)) for part in parts]
    return list(position), np.concatenate(rows)


def plain_decimals(column: str, mark: str) -> Floats | None:
    """Exactly what float() gives, or None unless every cell is as plain as 12 or -0.5."""
    parts = []
    for piece in pieces(column):
        if (part := _decimals(piece.encode(errors="replace") + _END, mark.encode())) is None:
            return None
        parts.append(part)
    return np.concatenate(parts)


def _decimals(text: bytes, mark: bytes) -> Floats | None:
    if text.translate(None, b"0123456789-" + mark + _END):
        return None
    data = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(data == ord(_END))
    starts = np.append(0, ends[:-1] + 1)
    negative = data[starts] == ord("-")
    digits, decimals = ends - starts - negative, np.zeros(len(ends), np.int64)
    if np.count_nonzero(negative) != np.count_nonzero(data == ord("-")):
        return None
    if len(marks := np.flatnonzero(data == ord(mark))):
        one_each = len(marks) == len(ends) and (marks >= starts).all() and (marks < ends).all()
        cells = np.arange(len(ends)) if one_each else np.searchsorted(ends, marks)
        if not np.diff(cells).all():
            return None
        digits[cells] -= 1
        decimals[cells] = ends[cells] - marks - 1
    # Both sides of the division must be exact: 15 digits are, and 18 fit an integer.
    if digits.min() < 1 or digits.max() > (15 if len(marks) else 18):
        return None
    bare = np.frombuffer(text.translate(None, mark + b"-"), np.uint8) - np.uint8(ord("0"))
    last = np.cumsum(digits + 1) - 2
    whole = bare[last].astype(np.int64)
    for place in range(1, digits.max()):
        digit = bare.take(last - place, mode="clip") * (digits > place)
        # NumPy 1 would not widen the bytes for a small factor.
        whole += np.multiply(digit, 10**place, dtype=np.int64)
    values: Floats = whole / _POWERS[decimals]
    return np.negative(values, out=values, where=negative)
