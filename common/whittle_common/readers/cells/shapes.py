"""A column's cells by shape, which is a cell with zeros for its digits.

A million date-times have a few shapes. A pattern is matched to each shape once, and the digits at
the places that it finds are then read from all such cells as arrays.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from whittle_common.base.arrays import Ints
from whittle_common.readers.cells.bulk import DIGITS_AS_ZEROS, distinct_cells
from whittle_common.readers.formats.sheet import BETWEEN_CELLS

_ODD_SPACE = re.compile(rf"[^\S {BETWEEN_CELLS}]")
_ODD_DIGIT = re.compile(r"[^\D0-9]")
_MOST_DIGITS = 18
_ROWS_AT_ONCE = 2**13


class Shapes:
    """In lower case, with single spaces and none around a cell."""

    def __init__(self, column: str) -> None:
        self._shapes, self._shape_of = _shapes_in(column)
        if not column.isascii() or any(shape != _tidy(shape) for shape in self._shapes):
            self._shapes, self._shape_of = _shapes_in(column := _tidy(column))
        self._text = column
        wide = not column.isascii()
        encoded = column.encode("utf-32-le" if wide else "ascii", "replace")
        self._codes = np.frombuffer(encoded, np.uint32 if wide else np.uint8)
        lengths = np.array([len(shape) + 1 for shape in self._shapes])[self._shape_of]
        self._starts = np.cumsum(lengths) - lengths

    def __len__(self) -> int:
        return len(self._starts)

    def groups(self) -> Iterator[tuple[str, Ints]]:
        """Each shape, and the rows that have it."""
        narrow = self._shape_of.astype(np.min_scalar_type(len(self._shapes)))
        groups = np.split(np.argsort(narrow, kind="stable"), np.cumsum(np.bincount(narrow))[:-1])
        yield from zip(map(str.lower, self._shapes), groups, strict=True)

    def number(self, rows: Ints, places: Sequence[int]) -> Ints:
        """The digits at these places of each row, as one number."""
        value = np.zeros(len(rows), np.int64)
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            starts = self._starts[rows[first : first + _ROWS_AT_ONCE]]
            part = value[first : first + _ROWS_AT_ONCE]
            for place in places:
                part *= 10
                part += self._codes[place:].take(starts) - ord("0")
        return value

    def distinct(
        self, rows: Ints, shape: str, spans: Sequence[tuple[int, int]]
    ) -> tuple[list[list[str]], Ints]:
        """The distinct texts at these spans of rows of one shape, and which each row has."""
        places = [place for span in spans for place in range(*span) if shape[place] == "0"]
        which = np.arange(len(rows))
        if len(places) <= _MOST_DIGITS:
            which = _ranks(self.number(rows, places))
        starts = np.zeros(which.max() + 1, np.int64)
        starts[which] = self._starts[rows]
        texts = [
            [self._text[at + low : at + high].lower() for low, high in spans]
            for at in starts.tolist()
        ]
        return texts, which


def _shapes_in(column: str) -> tuple[list[str], Ints]:
    text = column.translate(DIGITS_AS_ZEROS) + BETWEEN_CELLS
    first = text[: text.index(BETWEEN_CELLS) + 1]
    if text == first * (rows := len(text) // len(first)):
        return [first[:-1]], np.zeros(rows, np.int64)
    return distinct_cells(text[:-1])


def _ranks(keys: Ints) -> Ints:
    """Each key's position among the distinct ones."""
    keys = keys - keys.min()
    if keys.max() > 100 * len(keys):
        return np.asarray(np.searchsorted(np.unique(keys), keys))
    seen = np.zeros(keys.max() + 1, np.bool_)
    seen[keys] = True
    distinct = np.flatnonzero(seen)
    rank = np.zeros(len(seen), np.int32)
    rank[distinct] = np.arange(len(distinct))
    return np.asarray(rank[keys], np.int64)


def _tidy(column: str) -> str:
    text = column
    if not text.isascii():
        text = _ODD_SPACE.sub(" ", text.lower())
        text = _ODD_DIGIT.sub(lambda digit: str(int(digit[0])), text)
    text = text.replace("\t", " ").replace("\n", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    for edge in (f" {BETWEEN_CELLS}", f"{BETWEEN_CELLS} "):
        text = text.replace(edge, BETWEEN_CELLS)
    return text.strip(" ")
