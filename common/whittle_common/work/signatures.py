"""Checks an item against what a model's file says that it takes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from whittle_common.work.handlers import Signature, Tensor
from whittle_common.work.values import BadValue


class Inputs(NamedTuple):
    """An item as its model takes it."""

    arrays: dict[str, NDArray[Any]]
    is_bare: bool
    """The item came without the leading axis, so its result goes without."""


def inputs_of(signature: Signature, item: object) -> Inputs:
    """Raises BadValue, naming what was expected."""
    wanted = signature.inputs
    if not isinstance(item, dict) and len(wanted) == 1:
        item = {wanted[0].name: item}
    if not isinstance(item, dict) or item.keys() != {tensor.name for tensor in wanted}:
        got = str(list(item))[:200] if isinstance(item, dict) else f"a {type(item).__name__}"
        expected = ", ".join(f"{tensor.name!r}: {_shown(tensor)}" for tensor in wanted)
        raise BadValue(f"the model takes {{{expected}}}, not {got}")
    arrays = {tensor.name: _typed(tensor, item[tensor.name]) for tensor in wanted}
    is_bare = all(_lacks_leading_axis(tensor, arrays[tensor.name]) for tensor in wanted)
    for tensor in wanted:
        array = arrays[tensor.name]
        if not _fits(tensor.shape, (1, *array.shape) if is_bare else array.shape):
            raise _mismatch(tensor, f"{array.dtype.name} {list(array.shape)}")
    return Inputs({name: a[None] for name, a in arrays.items()} if is_bare else arrays, is_bare)


def _lacks_leading_axis(tensor: Tensor, array: NDArray[Any]) -> bool:
    return array.ndim == len(tensor.shape) - 1 and tensor.shape[0] in (-1, 1)


def _fits(wanted: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """A file gives no axes for a scalar, nor for an input of any shape."""
    if len(wanted) != len(shape):
        return not wanted
    return all(size in (-1, given) for size, given in zip(wanted, shape, strict=True))


def _typed(tensor: Tensor, value: Any) -> NDArray[Any]:
    """Plain numbers and lists take the model's type. An array must have it already."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        if value.dtype.name != tensor.dtype:
            raise _mismatch(tensor, f"{value.dtype.name} {list(value.shape)}")
        return value.astype(tensor.dtype, copy=False)
    try:
        if tensor.dtype == "object":
            return np.array(np.frompyfunc(_text, 1, 1)(np.array(value, object)), object)
        kinds = {"b": "b", "i": "iu", "u": "iu"}.get(np.dtype(tensor.dtype).kind, "iuf")
        if np.asarray(value).dtype.kind in kinds:
            with np.errstate(over="raise"):
                typed = np.array(value, tensor.dtype)
            # NumPy 1 wraps a whole number that is out of range.
            if "f" in kinds or np.array_equal(typed, value):
                return typed
    except (TypeError, ValueError, ArithmeticError):
        pass
    raise _mismatch(tensor, f"this {type(value).__name__}")


def _text(value: Any) -> str:
    return value if isinstance(value, str) else str(value, "utf-8")


def _mismatch(tensor: Tensor, got: str) -> BadValue:
    return BadValue(f"the input {tensor.name!r} must be {_shown(tensor)}, not {got}")


def _shown(tensor: Tensor) -> str:
    sizes = ", ".join("any" if size < 0 else str(size) for size in tensor.shape)
    return f"{'text' if tensor.dtype == 'object' else tensor.dtype} [{sizes}]"
