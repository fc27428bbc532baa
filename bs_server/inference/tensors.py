"""The protocol's tensors as NumPy arrays, and back."""

import math
from collections.abc import Iterable, Iterator, Sequence
from http import HTTPStatus
from typing import Any

import numpy as np

from bs_server.inference.messages import Array, Rejection
from whittle_common.base import limits

_DTYPES = {
    "BOOL": np.dtype("?"),
    **{f"UINT{8 * size}": np.dtype(f"<u{size}") for size in (1, 2, 4, 8)},
    **{f"INT{8 * size}": np.dtype(f"<i{size}") for size in (1, 2, 4, 8)},
    **{f"FP{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
    "BYTES": np.dtype(object),
}
_DATATYPES = {(dtype.kind, dtype.itemsize): name for name, dtype in _DTYPES.items()}
_MOST_AXES = 32
_STRING_BYTES = 320
"""What an element of BYTES counts for against the size of an item: each costs Python's time."""
_PIECE = 32_768
"""Elements converted at once. Between pieces, a thread lets the event loop run."""


class Inputs:
    """Collects a request's tensors: `declare` each, then give its data in one of two forms."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._size_bytes = 0

    def declare(self, name: str, datatype: str, shape: Sequence[int]) -> None:
        """Checks all that can be known before memory is spent on the data."""
        self._name, self._datatype = name, datatype
        if name in self.arrays:
            raise self.fault("is given twice")
        if datatype not in _DTYPES:
            raise self.fault(f"has the datatype {datatype[:20]!r}; use {', '.join(_DTYPES)}")
        if len(shape) > _MOST_AXES or min(shape, default=0) < 0:
            raise self.fault(f"needs a shape of at most {_MOST_AXES} lengths, none negative")
        self.dtype, self.shape, self.count = _DTYPES[datatype], list(shape), math.prod(shape)
        each_bytes = _STRING_BYTES if self.dtype.hasobject else self.dtype.itemsize
        self._size_bytes += each_bytes * math.prod(length or 1 for length in shape)
        if self._size_bytes > limits.ITEM_BYTES:
            raise too_large(f"the input {name[:128]!r} of shape {self.shape}")

    def fault(self, text: str) -> Rejection:
        return Rejection(f"the input {self._name[:128]!r} {text}")

    def miscount(self, elements: int) -> Rejection:
        return self.fault(f"of shape {self.shape} needs {self.count:,} elements, not {elements:,}")

    def give_raw(self, raw: bytes | memoryview) -> None:
        if self.dtype.hasobject:
            self.give_elements([list(self._strings(raw))])
            return
        if len(raw) != (needed := self.count * self.dtype.itemsize):
            kind = f"{self._datatype} {self.shape}"
            raise self.fault(f"of {kind} needs {needed:,} bytes, not {len(raw):,}")
        if self.dtype.kind == "b" and np.frombuffer(raw, np.uint8).max(initial=0) > 1:
            raise self.fault("is BOOL, and holds a byte that is neither 0 nor 1")
        self.arrays[self._name] = np.frombuffer(raw, self.dtype).reshape(self.shape)

    def give_elements(self, pieces: Iterable[list[Any]]) -> None:
        """Python's values of the right kind, in C order."""
        array, given = np.empty(self.count, self.dtype), 0
        for piece in pieces:
            start, given = given, given + len(piece)
            if piece and given <= self.count:
                self._fill(array[start:given], piece)
        if given != self.count:
            raise self.miscount(given)
        self.arrays[self._name] = array.reshape(self.shape)

    def _fill(self, part: Array, elements: list[Any]) -> None:
        try:
            # NumPy 1 would wrap them around.
            if self.dtype.kind in "iu":
                held = np.iinfo(self.dtype)
                if min(elements) < held.min or max(elements) > held.max:
                    raise OverflowError
            with np.errstate(over="raise"):
                part[:] = np.array(elements, self.dtype)
        except (OverflowError, FloatingPointError):
            raise self.fault(f"holds a number that {self._datatype} cannot") from None

    def _strings(self, raw: bytes | memoryview) -> Iterator[bytes]:
        """Each follows its length, in four bytes."""
        end = 0
        for _ in range(self.count):
            start = end + 4
            end = start + int.from_bytes(raw[end:start], "little")
            yield bytes(raw[start:end])
        if end != len(raw):
            raise self.fault(f"is not {self.count:,} strings, each after its length in 4 bytes")


def too_large(what: str) -> Rejection:
    text = f"{what} is too large: a request's inputs may take {limits.ITEM_BYTES:,} bytes"
    return Rejection(text, HTTPStatus.REQUEST_ENTITY_TOO_LARGE)


def in_pieces(elements: Any) -> Iterator[Any]:
    return (elements[start : start + _PIECE] for start in range(0, len(elements), _PIECE))


def datatype_of(dtype: np.dtype[Any]) -> str:
    return "BYTES" if dtype.kind in "OSU" else _DATATYPES[dtype.kind, dtype.itemsize]


def raw_of(array: Array) -> bytes:
    if array.dtype.hasobject:
        return b"".join(len(each).to_bytes(4, "little") + each for each in array.flat)
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()


def item_of(arrays: dict[str, Array]) -> dict[str, Any]:
    """What a handler is given. An item holds strings as lists."""
    return {name: each.tolist() if each.dtype.hasobject else each for name, each in arrays.items()}


def outputs_of(result: object) -> dict[str, Array]:
    """A handler's result as named tensors. One that is no dict is named "output"."""
    named = result if isinstance(result, dict) else {"output": result}
    return {str(name): _tensor_of(name, value) for name, value in named.items()}


def _tensor_of(name: object, value: object) -> Array:
    try:
        if not isinstance(value, np.ndarray):
            # Left to itself, NumPy cuts zeros off bytes, and turns numbers beside text into text.
            objects = np.array(value, dtype=object)
            if objects.size and all(isinstance(each, str | bytes) for each in objects.flat):
                strings = [each.encode() if type(each) is str else each for each in objects.flat]
                return np.array(strings, dtype=object).reshape(objects.shape)
        array = np.asarray(value)
        if datatype_of(array.dtype) != "BYTES":
            return array
    except (KeyError, ValueError):
        pass
    text = f"the handler's result {name!r} is no tensor: an array or even lists, of numbers or text"
    raise Rejection(text, HTTPStatus.INTERNAL_SERVER_ERROR)
