"""A result's table: a dict of columns that also turns into a frame, and shows in a notebook."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from html import escape
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from whittle_common.base.errors import InputError

_ROWS_SHOWN = 10


class Table(dict[str, NDArray[Any]]):
    """Equally long arrays by name. `gapped` names those of whole numbers with some missing."""

    def __init__(self, columns: Mapping[str, NDArray[Any]], gapped: Collection[str] = ()) -> None:
        super().__init__(columns)
        self._gapped = gapped

    def to_pandas(self) -> Any:
        """A pandas frame, in which whole numbers with gaps are Int64."""
        pandas = _library("pandas")
        gapped = {name: pandas.array(self.cells(name), "Int64") for name in self._gapped}
        return pandas.DataFrame(dict(self) | gapped)

    def to_polars(self) -> Any:
        """A Polars frame, in which every gap is null."""
        polars = _library("polars")

        def series(name: str, values: NDArray[Any]) -> Any:
            if name in self._gapped:
                return polars.Series(name, self.cells(name), polars.Int64)
            if values.dtype == object:
                return polars.Series(name, values.tolist(), polars.String)
            return polars.Series(name, values, nan_to_null=True)

        return polars.DataFrame([series(*column) for column in self.items()])

    def cells(self, name: str, rows: int | None = None) -> Any:
        """A column as a file holds it: whole numbers stay whole, and their gaps are None."""
        values = self[name][:rows]
        if name not in self._gapped:
            return values
        return [None if v is None or v != v else int(v) for v in values.tolist()]

    def _repr_html_(self) -> str:
        rows = zip(*(self.cells(name, _ROWS_SHOWN) for name in self), strict=True)
        total = len(next(iter(self.values())))
        note = f"The first {_ROWS_SHOWN} of {total:,} rows" if total > _ROWS_SHOWN else ""
        return html_table(([_text(cell) for cell in row] for row in rows), list(self), note)


def html_table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), note: str = "") -> str:
    """Cells are plain text, whatever they hold."""

    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    body = "".join(line(row, "td") for row in rows)
    return f"<table>{head}<tbody>{body}</tbody></table>" + (note and f"<p>{escape(note)}</p>")


def _text(cell: Any) -> str:
    if cell is None or cell != cell:
        return ""
    return f"{cell:.6g}" if isinstance(cell, float | np.floating) else str(cell)


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"to_{name} needs {name}: pip install {name}") from None
