"""Splits regular delimited text in whole arrays, without making an object of each cell."""

import csv
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from whittle_common.base.arrays import Ints
from whittle_common.readers.sheet import BETWEEN_CELLS

_NEWLINE, _SPACE, _QUOTE = b'\n "'


def split_regular(
    lines: bytes, delimiter: str, width: int, positions: Sequence[int]
) -> list[str] | None:
    """The columns that `csv.reader` would give, or None if a row needs its closer look.

    That is a row of another width, an empty one, or one with quotation marks other than a pair
    around a whole cell on one line.
    """
    data = np.frombuffer(lines, np.uint8)
    ends = np.flatnonzero((data == _NEWLINE) | (data == ord(delimiter)))
    quotes = np.flatnonzero(data == _QUOTE)
    if len(quotes):
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    if len(ends) != lines.count(b"\n") * width:
        return None
    if (data[ends[width - 1 :: width]] != _NEWLINE).any():
        return None
    starts = np.append(0, ends[:-1] + 1)
    if len(quotes):
        wrapped = data[starts] == _QUOTE
        if not np.array_equal(quotes, np.stack([starts, ends - 1], axis=1)[wrapped].ravel()):
            return None
        starts, ends = starts + wrapped, ends - wrapped
    if (ends - starts).max() >= csv.field_size_limit():
        return None
    first = data[starts[::width]]
    for row in np.flatnonzero((first <= _QUOTE) | (first > 126) | (first == ord(delimiter))):
        line = lines[starts[row * width] : ends[row * width + width - 1]].decode()
        if not line.replace(delimiter, "").replace('"', "").strip():
            return None
    return [_joined(data, starts[at::width], ends[at::width]) for at in positions]


def with_single_spaces(lines: bytes) -> bytes:
    """One space for each run of spaces and tabs, and none at either end of a line."""
    data = np.frombuffer(lines.replace(b"\t", b" "), np.uint8)
    blank = data == _SPACE
    repeated = blank & np.append(True, (blank | (data == _NEWLINE))[:-1])
    return bytes(data[~repeated].data).replace(b" \n", b"\n")


def _joined(data: NDArray[np.uint8], starts: Ints, ends: Ints) -> str:
    lengths = ends - starts + 1
    stops = np.cumsum(lengths)
    cells = data[np.repeat(starts - stops + lengths, lengths) + np.arange(stops[-1])]
    cells[stops - 1] = ord(BETWEEN_CELLS)
    text: str = cells[:-1].tobytes().decode().lstrip(" ")
    for spaces in (" " * 16, " " * 4, " "):
        while BETWEEN_CELLS + spaces in text:
            text = text.replace(BETWEEN_CELLS + spaces, BETWEEN_CELLS)
    return text
