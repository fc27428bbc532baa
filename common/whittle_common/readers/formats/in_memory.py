"""A table held in memory as the CSV text that it would be saved as, which is then read as any."""

import re
from typing import Any

import numpy as np

from whittle_common.model.held_table import Column, HeldTable
from whittle_common.readers.formats.escaping import escape, quoted, unescape
from whittle_common.readers.formats.sheet import clock_text

# No spreadsheet runs these, and behind an apostrophe they would not be read as values.
_VALUE = re.compile(r"\s*[-+]?(?:[\d\s.,]*(?:[eE][-+]?\d+)?|inf|infinity)\s*", re.IGNORECASE)


def held_text(table: HeldTable, decimal: str | None) -> str:
    """Its numbers are written with the decimal mark that the scenario's tables are read with."""
    mark = "," if decimal == "comma" else "."
    header = ",".join(quoted(escape(name)) for name, _ in table.columns)
    columns = [_cells(values, mark, table.verbatim) for _, values in table.columns]
    return "\n".join([header, *map(",".join, zip(*columns, strict=True))]) + "\n"


def _cells(values: Column, mark: str, verbatim: bool) -> list[str]:
    if isinstance(values, list):
        texts = {text: _text(text, verbatim) for text in set(values) if isinstance(text, str)}
        return [texts[value] if isinstance(value, str) else _cell(value, mark) for value in values]
    if values.dtype.kind in "iu":
        return list(map(str, values.tolist()))
    if values.dtype.kind == "M":
        stamps = np.datetime_as_string(values.astype("datetime64[us]")).tolist()
        return ["" if stamp == "NaT" else stamp for stamp in stamps]
    # As a Python float, a 32-bit 0.1 would be 0.10000000149.
    return [_cell(value, mark) for value in (values.tolist() if values.dtype == float else values)]


def _text(text: str, verbatim: bool) -> str:
    return quoted(text if _VALUE.fullmatch(text) else escape(text if verbatim else unescape(text)))


def _cell(value: Any, mark: str) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, np.timedelta64):
        return clock_text(float(value / np.timedelta64(1, "s")))
    return str(value) if mark == "." else quoted(str(value).replace(".", mark))
