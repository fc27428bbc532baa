"""An application's arguments, checked, and its items, copied as they are read."""

import itertools
import math
import operator
from collections.abc import AsyncIterable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from whittle_common.base import limits
from whittle_common.base.errors import InputError
from whittle_common.work import values

_LONGEST_S = 1e9
_BYTES = (bytes, bytearray, memoryview)
_NUMBERS = (float, int, Real)
"""The first two are far quicker to test for."""


class Encoded(NamedTuple):
    """A submission's items, out of reach of whoever made them."""

    items: list[bytes]
    all_bytes: bool


def positive(name: str, value: object) -> float:
    if not (isinstance(value, _NUMBERS) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")
    return min(float(value), _LONGEST_S)


def is_many(items: object) -> bool:
    is_one = isinstance(items, (*_BYTES, str, Mapping))
    return isinstance(items, Iterable) and not is_one and getattr(items, "ndim", 1) != 0


def check_many(what: str, items: object) -> None:
    # Going through a data frame gives its columns or their names, and not its rows.
    if hasattr(items, "columns"):
        raise InputError(f"{what} must be a list; give a column of this table, or its .to_numpy()")
    if isinstance(items, AsyncIterable):
        raise InputError(f"{what} must be a list; a stream of them goes to agent.map")
    if not is_many(items):
        kind = type(items).__name__
        raise InputError(
            f"{what} must be a list of bytes or other values; put one {kind} in a list"
        )


def encoded(items: Iterable[Any]) -> Encoded:
    """Each before the next is read, since a camera may fill one buffer again and again."""
    if type(items) is not list:
        check_many("items", items)
    most = limits.ITEMS_PER_SUBMISSION
    _check_count(operator.length_hint(items))
    made, all_bytes = [], True
    for position, item in enumerate(itertools.islice(items, most + 1)):
        try:
            made.append(values.encode(item, limits.ITEM_BYTES))
        except values.TooLarge as error:
            raise InputError(f"item {position} is too large: {error}; split it") from None
        except values.BadValue as error:
            raise InputError(f"item {position} cannot be sent: {error}") from None
        all_bytes = all_bytes and isinstance(item, _BYTES)
    _check_count(len(made))
    return Encoded(made, all_bytes)


def _check_count(count: int) -> None:
    if count > limits.ITEMS_PER_SUBMISSION:
        raise InputError(
            f"a submission holds at most {limits.ITEMS_PER_SUBMISSION:,} items; split it, or put "
            "many values in each item"
        )
