"""Sheets from Parquet, through PyArrow."""

from collections.abc import Iterator, Sequence
from typing import Any
from uuid import UUID

import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.readers.formats import packing, source
from whittle_common.readers.formats.remarks import Remarks
from whittle_common.readers.formats.sheet import BETWEEN_CELLS, Block, Sheet, clock_text

_BLOCK_ROWS = 2**16
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def parquet_sheet(data: bytes, mark: str, remarks: Remarks) -> Sheet:
    """Its numbers are written with the decimal mark `mark`."""
    path = remarks.path
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(f"{path} is Parquet, which needs PyArrow: pip install pyarrow") from None
    damaged = InputError(f"{path} is a damaged or incomplete Parquet file")
    try:
        about = pq.read_metadata(pa.BufferReader(data))
        leaves = [about.schema.column(at) for at in range(about.num_columns)]
        groups = [about.row_group(at) for at in range(about.num_row_groups)]
        # Left to expand, one long text that every row repeats would fill the memory.
        texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
        file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=texts)
        # A list has no one value a row.
        names = [leaf.path for leaf in leaves if not leaf.max_repetition_level]
    except (pa.ArrowException, *packing.DAMAGED):
        raise damaged from None
    source.check_rows(path, about.num_rows)
    packing.check_size(path, sum(group.total_byte_size for group in groups))

    def blocks(positions: Sequence[int]) -> Iterator[Block]:
        first, size, chosen = 1, 0, [names[at] for at in positions]
        try:
            for block in file.iter_batches(
                _BLOCK_ROWS, columns=list(dict.fromkeys(chosen)), use_threads=False
            ):
                table = pa.Table.from_batches([block])
                while any(pa.types.is_struct(kind) for kind in table.schema.types):
                    table = table.flatten()
                columns = [table[name].combine_chunks() for name in chosen]
                packing.check_size(path, size := size + sum(map(_bytes_in, columns)))
                numbers = np.arange(first, first := first + len(block), dtype=np.int64)
                yield Block([_column(column, mark) for column in columns], numbers)
        except InputError:
            raise
        except pa.ArrowNotImplementedError as error:
            raise InputError(f"{path} has a column of a type that is not read: {error}") from None
        except (pa.ArrowException, KeyError, *packing.DAMAGED):
            raise damaged from None

    return Sheet("Parquet", names, blocks)


def _bytes_in(column: Any) -> int:
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_dictionary(column.type):
        return int(column.nbytes)
    lengths = pc.binary_length(column.dictionary.cast(pa.large_string()))
    return int(pc.sum(lengths.take(column.indices)).as_py() or 0)


def _column(column: Any, mark: str) -> str:
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if _is_uuid(kind):
        values = getattr(column, "storage", column).to_pylist()
        return BETWEEN_CELLS.join(str(UUID(bytes=value)) if value else "" for value in values)
    if pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp(kind.unit))
    if pa.types.is_duration(kind):
        return BETWEEN_CELLS.join(_clock(ticks, kind.unit) for ticks in column.cast("int64"))
    if pa.types.is_floating(kind):
        column = pc.if_else(pc.is_nan(column), None, column)
    cells = pc.replace_substring(column.cast(pa.string()).fill_null(""), BETWEEN_CELLS, "\n")
    whole = pa.ListArray.from_arrays([0, len(cells)], cells)
    text: str = pc.binary_join(whole, BETWEEN_CELLS)[0].as_py()
    return (
        text.replace(".", mark) if pa.types.is_floating(kind) or pa.types.is_decimal(kind) else text
    )


def _is_uuid(kind: Any) -> bool:
    """Older releases of PyArrow give only its 16 bytes."""
    return str(getattr(kind, "storage_type", kind)) == "fixed_size_binary[16]"


def _clock(ticks: Any, unit: str) -> str:
    return clock_text(ticks.as_py() / _PER_SECOND[unit]) if ticks.is_valid else ""
