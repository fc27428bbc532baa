"""Splits regular delimited text in whole arrays, without making an object of each cell."""

import csv
from collections.abc import Sequence

import numpy as np

from whittle_common.base.arrays import Ints
from whittle_common.readers.formats.sheet import BETWEEN_CELLS

_NEWLINE, _SPACE, _QUOTE = b'\n "'
_WIDEST = 64


def split_regular(
    lines: bytes, delimiter: str, width: int, positions: Sequence[int]
) -> list[str] | None:
    """The columns that `csv.reader` would give, or None if a row needs its closer look.

    That is a row of another width, an empty one, or one with quotation marks other than a pair
    around a whole cell on one line.
    """
    data = np.frombuffer(lines, np.uint8)
    line_ends = data == _NEWLINE
    ends = np.flatnonzero(line_ends | (data == ord(delimiter)))
    quotes = np.flatnonzero(data == _QUOTE) if b'"' in lines else ends[:0]
    if len(quotes):
        ends = ends[~np.logical_xor.accumulate(data == _QUOTE)[ends]]
    if len(ends) != np.count_nonzero(line_ends) * width:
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
    spaced = np.flatnonzero(data[starts] == _SPACE) if b" " in lines else starts[:0]
    while len(spaced):
        starts[spaced] += 1
        spaced = spaced[data[starts[spaced]] == _SPACE]
    padded = lines + bytes(_WIDEST)
    return [_joined(padded, starts[at::width], ends[at::width]) for at in positions]


def with_single_spaces(lines: bytes) -> bytes:
    """One space for each run of spaces and tabs, and none at either end of a line."""
    data = np.frombuffer(lines.replace(b"\t", b" ").replace("\xa0".encode(), b" "), np.uint8)
    blank = data == _SPACE
    if (repeated := blank & np.append(True, (blank | (data == _NEWLINE))[:-1])).any():
        data = data[~repeated]
    if (trailing := (data == _SPACE) & np.append(data[1:] == _NEWLINE, True)).any():
        data = data[~trailing]
    return bytes(data.data)


def _joined(padded: bytes, starts: Ints, ends: Ints) -> str:
    lengths = ends - starts
    if (size := int(lengths.max()) + 1) > _WIDEST:
        cells = (
            padded[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)
        )
        return BETWEEN_CELLS.encode().join(cells).decode()
    # Each cell is copied with what follows it, to one width. That becomes 0xFF, which no UTF-8 has.
    windows = np.ndarray(len(padded) - size, f"V{size}", padded, strides=(1,))
    copies = windows[starts].view(np.uint8)
    if ragged := lengths.min() + 1 < size:
        covers = np.triu(np.full((size, size), 0xFF, np.uint8)).view(f"V{size}").ravel()
        copies |= covers.take(lengths).view(np.uint8)
    copies[size - 1 :: size] = ord(BETWEEN_CELLS)
    text = bytes(copies[:-1].data)
    return (text.translate(None, b"\xff") if ragged else text).decode()
