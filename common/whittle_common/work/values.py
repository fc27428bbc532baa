"""Items and results as MessagePack, with NumPy arrays as an extension. Nothing here runs code."""

import math
import re
import sys
from collections.abc import Hashable
from typing import Any

from msgspec import MsgspecError, Raw, msgpack

_ARRAY = 1
"""The extension's code. It holds a list of the dtype's text, the shape and the data in C order."""
_NUMERIC_DTYPE = re.compile(r"[<>|][biufc]\d{1,2}")
_SCALARS = (type(None), bool, int, float, str, bytes)
_KINDS = "bytes, text, numbers, None, NumPy arrays, and lists and dicts of those"

_array_parts = msgpack.Decoder(tuple[str, list[int], memoryview])
_extension = msgpack.Decoder(ext_hook=lambda _, data: _array_parts.decode(data))
_list_parts, _dict_parts = msgpack.Decoder(list[Raw]), msgpack.Decoder(dict[Any, Raw])
_FIRST_BYTES = {
    int: [*range(0x80), *range(0xCC, 0xD4), *range(0xE0, 0x100)],
    dict: [*range(0x80, 0x90), 0xDE, 0xDF],
    list: [*range(0x90, 0xA0), 0xDC, 0xDD],
    str: [*range(0xA0, 0xC0), 0xD9, 0xDA, 0xDB],
    bool: [0xC2, 0xC3],
    bytes: [0xC4, 0xC5, 0xC6],
    float: [0xCA, 0xCB],
    msgpack.Ext: [0xC7, 0xC8, 0xC9, *range(0xD4, 0xD9)],
}
_TYPES = {byte: kind for kind, first in _FIRST_BYTES.items() for byte in first}
_MOST_PARTS = 100
"""Of a value that `kind_of` looks at, so that no item keeps a station busy."""


class BadValue(ValueError):
    """Something that cannot be an item or a result."""


class TooLarge(BadValue):
    def __init__(self, size_bytes: float, limit_bytes: float) -> None:
        super().__init__(f"{size_bytes:,.0f} bytes, and the limit is {limit_bytes:,.0f}")


def encode(value: object, limit_bytes: float = math.inf) -> bytes:
    """Tuples become lists, and NumPy's scalars Python's."""
    try:
        is_small = type(value) in (int, float) or (
            type(value) is bytes and len(value) < limit_bytes
        )
        data = msgpack.encode(value if is_small else _Flattening(limit_bytes).plain(value))
    except RecursionError:
        raise BadValue("it is nested too deeply, or holds itself") from None
    except (OverflowError, UnicodeError) as error:
        raise BadValue(str(error)) from None
    if len(data) > limit_bytes:
        raise TooLarge(len(data), limit_bytes)
    return data


def decode(data: bytes) -> Any:
    try:
        return _values.decode(data)
    except (MsgspecError, RecursionError, TypeError, ValueError, OverflowError) as error:
        raise BadValue(f"a malformed value: {error}") from None


def kind_of(data: bytes) -> Hashable:
    """Equal for like values: of one type, with arrays of one shape and dtype in the same places.

    None if the value is malformed.
    """
    kinds: list[Hashable] = []
    parts = [memoryview(data)]
    try:
        while parts and len(kinds) < _MOST_PARTS:
            part = parts.pop()
            kinds.append(kind := _TYPES.get(part[0]))
            if kind is msgpack.Ext:
                dtype, shape, _ = _extension.decode(part)
                kinds.append((dtype, *shape))
            elif kind is dict and part[0] != 0xDF:
                named = _dict_parts.decode(part)
                kinds.append(frozenset(named))
                parts += [memoryview(named[key]) for key in sorted(named, key=repr)]
            elif kind is list and part[0] != 0xDD:
                listed = [memoryview(raw) for raw in _list_parts.decode(part)[:_MOST_PARTS]]
                parts += [p for p in listed if _TYPES.get(p[0]) in (msgpack.Ext, dict, list)]
    except (MsgspecError, RecursionError, IndexError, TypeError, ValueError):
        return None
    return tuple(kinds)


class _Flattening:
    """msgspec would turn sets, dates and objects into something else without a word."""

    def __init__(self, limit_bytes: float) -> None:
        self._limit_bytes, self._bytes = limit_bytes, 0

    def plain(self, value: Any) -> Any:
        if type(value) in _SCALARS:
            if type(value) in (str, bytes):
                self._count(len(value))
            return value
        if isinstance(value, bytes | bytearray | memoryview):
            self._count(memoryview(value).nbytes)
            return bytes(value)
        if isinstance(value, list | tuple):
            return [self.plain(part) for part in value]
        if isinstance(value, dict):
            return {self._key(key): self.plain(part) for key, part in value.items()}
        # Whoever holds an array has imported NumPy. A worker without arrays never does.
        numpy = sys.modules.get("numpy")
        if numpy is not None and isinstance(value, numpy.generic) and value.dtype.kind in "biufSU":
            return value.item() if type(value.item()) in _SCALARS else float(value)
        if numpy is not None and isinstance(value, numpy.ndarray) and not hasattr(value, "mask"):
            return self._array(value)
        # Such as a tensor, an image or a data frame.
        is_arraylike = hasattr(value, "__array__") or hasattr(value, "__array_interface__")
        is_foreign = is_arraylike and not type(value).__module__.startswith("numpy")
        advice = "; try numpy.asarray on it" if is_foreign else ""
        raise BadValue(f"it holds a {type(value).__name__}, and only {_KINDS} can be sent{advice}")

    def _count(self, size_bytes: int) -> None:
        """Before the copy: a broadcast or mapped array can be far larger than memory."""
        self._bytes += size_bytes
        if self._bytes > self._limit_bytes:
            raise TooLarge(self._bytes, self._limit_bytes)

    def _key(self, key: Any) -> Any:
        if type(plain := self.plain(key)) not in _SCALARS:
            raise BadValue(f"it holds a dict with a {type(key).__name__} as a key")
        return plain

    def _array(self, array: Any) -> msgpack.Ext:
        if not _NUMERIC_DTYPE.fullmatch(array.dtype.str):
            raise BadValue(f"it holds an array of {array.dtype}, not of numbers; try .tolist()")
        self._count(array.nbytes)
        return msgpack.Ext(_ARRAY, msgpack.encode((array.dtype.str, array.shape, array.tobytes())))


def _read_array(code: int, data: memoryview) -> Any:
    import numpy as np

    if code != _ARRAY:
        raise ValueError(f"unknown extension {code}")
    dtype, shape, content = _array_parts.decode(data)
    if not _NUMERIC_DTYPE.fullmatch(dtype) or len(shape) > 64 or min(shape, default=0) < 0:
        raise ValueError("an array has no numeric dtype, or no shape")
    if math.prod(shape) * np.dtype(dtype).itemsize != len(content):
        raise ValueError(f"an array of shape {shape} and {dtype} comes with {len(content)} bytes")
    return np.frombuffer(content, dtype).reshape(shape).copy()


_values = msgpack.Decoder(ext_hook=_read_array)
