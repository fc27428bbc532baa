"""A column's cells by shape, which is a cell with zeros for its digits.

A million date-times have a few shapes. A pattern is matched to each shape once, and the digits at
the places that it finds are then read from all such cells as arrays.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from whittle_common.base.arrays import Ints
from whittle_common.readers.numbers import DIGITS_AS_ZEROS
from whittle_common.readers.sheet import BETWEEN_CELLS

_ODD_SPACE = re.compile(rf"[^\S {BETWEEN_CELLS}]")
_ODD_DIGIT = re.compile(r"[^\D0-9]")
_MOST_DIGITS = 18


class Shapes:
    """In lower case, with single spaces and none around a cell."""

    def __init__(self, column: str) -> None:
        self._text = _tidy(column) + BETWEEN_CELLS
        if self._text.isascii():
            self._codes = np.frombuffer(self._text.encode(), np.uint8)
        else:
            self._codes = np.frombuffer(self._text.encode("utf-32-le", "replace"), np.uint32)
        ends = np.flatnonzero(self._codes == ord(BETWEEN_CELLS))
        self._starts = np.append(0, ends[:-1] + 1)

    def __len__(self) -> int:
        return len(self._starts)

    def groups(self) -> Iterator[tuple[str, Ints]]:
        """Each shape, and the rows that have it."""
        text = self._text.translate(DIGITS_AS_ZEROS)
        first = text[: text.index(BETWEEN_CELLS) + 1]
        if text.count(first) == len(self) and len(text) == len(first) * len(self):
            yield first[:-1], np.arange(len(self))
            return
        shapes = text[:-1].split(BETWEEN_CELLS)
        number_of = {shape: number for number, shape in enumerate(dict.fromkeys(shapes))}
        numbers = np.fromiter(map(number_of.__getitem__, shapes), np.int64, len(shapes))
        groups = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])
        yield from zip(number_of, groups, strict=True)

    def number(self, rows: Ints, places: Sequence[int]) -> Ints:
        """The digits at these places of each row, as one number."""
        starts, value = self._starts[rows], np.zeros(len(rows), np.int64)
        for place in places:
            value *= 10
            value += self._codes[place:][starts] - ord("0")
        return value

    def distinct(
        self, rows: Ints, shape: str, spans: Sequence[tuple[int, int]]
    ) -> tuple[list[list[str]], Ints]:
        """The distinct texts at these spans of rows of one shape, and which each row has."""
        places = [place for span in spans for place in range(*span) if shape[place] == "0"]
        which = np.arange(len(rows))
        if len(places) <= _MOST_DIGITS:
            keys = self.number(rows, places)
            which = np.searchsorted(np.unique(keys), keys)
        starts = np.zeros(which.max() + 1, np.int64)
        starts[which] = self._starts[rows]
        texts = [
            [self._text[at + low : at + high] for low, high in spans] for at in starts.tolist()
        ]
        return texts, which


def _tidy(column: str) -> str:
    text = column.lower()
    if not text.isascii():
        text = _ODD_DIGIT.sub(lambda digit: str(int(digit[0])), _ODD_SPACE.sub(" ", text))
    text = text.replace("\t", " ").replace("\n", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    for edge in (f" {BETWEEN_CELLS}", f"{BETWEEN_CELLS} "):
        text = text.replace(edge, BETWEEN_CELLS)
    return text.strip(" ")
