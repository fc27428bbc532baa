"""A data frame or a dict of columns, standing where a scenario names a file."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from whittle_common.base.errors import InputError

# Every command loads this module, and --help should not wait for NumPy.
if TYPE_CHECKING:
    from numpy.typing import NDArray

Column: TypeAlias = "NDArray[Any] | list[Any]"


class HeldTable(str):
    """A copy of a table. As text it is a digest of its cells, so equal tables are equal settings.

    It holds only arrays and plain values, so a process without pandas or Polars can unpickle it.
    """

    columns: list[tuple[str, Column]]
    verbatim: bool
    """Whether its names are final, as a Result's are. A frame's are tidied like a file's."""
    digest: str

    @classmethod
    def of(cls, setting: str, table: Any) -> Self:
        verbatim = isinstance(table, Mapping)
        columns = [
            (str(name), _copied(setting, name, values)) for name, values in _columns_of(table)
        ]
        if len(lengths := {len(values) for _, values in columns}) > 1:
            raise InputError(f"the columns of {setting} differ in length: {sorted(lengths)}")
        hasher = hashlib.sha256(bytes([verbatim]))
        for name, values in columns:
            if not isinstance(values, list):
                hasher.update(repr((name, values.dtype.str)).encode() + values.tobytes())
            else:
                hasher.update(repr((name, values)).encode())
        digest = hasher.hexdigest()[:16]
        held = cls(f"<{setting} table {digest}>")
        held.columns, held.verbatim, held.digest = columns, verbatim, digest
        return held


def is_table(value: Any) -> bool:
    """Whether it is a dict of columns, or a frame of pandas, Polars or Arrow."""
    return isinstance(value, Mapping) or any(
        hasattr(type(value), mark) for mark in ("iloc", "get_columns", "collect", "column_names")
    )


def _columns_of(table: Any) -> list[tuple[Any, Any]]:
    kind = type(table)
    if hasattr(kind, "collect"):
        return _columns_of(table.collect())
    if hasattr(kind, "get_columns"):
        return [(column.name, column) for column in table.get_columns()]
    if hasattr(kind, "column_names"):
        return list(zip(table.column_names, table.columns, strict=True))
    if not hasattr(kind, "iloc"):
        return list(table.items())
    frame = table.to_frame() if table.ndim == 1 else table
    # After set_index("user"), the users are in no column.
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return [*((name, frame.index.get_level_values(name)) for name in levels), *frame.items()]


def _copied(setting: str, name: Any, values: Any) -> Column:
    import numpy as np

    if isinstance(values, str | bytes) or not (
        isinstance(values, Sequence) or (hasattr(values, "__array__") and np.ndim(values))
    ):
        raise InputError(f"{setting}: {name!r} must be a column of values, not {values!r:.40}")
    if not isinstance(values, Sequence):
        array = np.array(values)
        if array.ndim == 1 and array.dtype.kind in "iufmM":
            return array
        values = array.tolist()
    return [value if type(value) is str else _plain(value) for value in values]


def _plain(value: Any) -> Any:
    """None, a number, text, or a length of time."""
    import numpy as np

    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, np.timedelta64):
        return value
    if hasattr(value, "total_seconds"):
        return np.timedelta64(round(value.total_seconds() * 10**6), "us")
    if isinstance(value, float | np.floating) or type(value).__name__ == "Decimal":
        return float(str(value))
    return value if type(value) is int else str(value)
