"""Writes CSV files that are safe in a spreadsheet and read back unchanged."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from whittle_common.readers.formats.escaping import escape, quoted

_BLOCK_ROWS = 50_000


def write_csv(path: Path, columns: Mapping[str, Sequence[Any] | np.ndarray]) -> None:
    """Write columns of equal length as UTF-8. None and NaN become empty cells."""
    lengths = {len(column) for column in columns.values()}
    if len(lengths) > 1:
        raise ValueError(f"the columns for {path.name} differ in length: {sorted(lengths)}")
    text_cell = functools.lru_cache(maxsize=2**18)(_text_cell)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_text_cell, columns)) + "\n")
        for start in range(0, max(lengths, default=0), _BLOCK_ROWS):
            block = [
                _cells(column[start : start + _BLOCK_ROWS], text_cell)
                for column in columns.values()
            ]
            file.write("\n".join(map(",".join, zip(*block, strict=True))) + "\n")


def _cells(values: Sequence[Any] | np.ndarray, text_cell: Callable[[str], str]) -> list[str]:
    if type(values) is np.ndarray and values.dtype.kind in "iu":
        return list(map(str, values.tolist()))
    items = values.tolist() if isinstance(values, np.ndarray) else values
    return [text_cell(item) if isinstance(item, str) else _number_cell(item) for item in items]


def _number_cell(value: Any) -> str:
    # str() of a float is its repr, and of a NumPy scalar leaves out the name of its type.
    return "" if value is None or value != value else str(value)


def _text_cell(text: str) -> str:
    return quoted(escape(text))
