"""Sorts rows by several keys in one pass."""

from collections.abc import Sequence

import numpy as np

from whittle_common.base.arrays import Floats, Ints


def order_by(keys: Sequence[Floats | Ints]) -> Ints:
    """An order by the first key, then the second and so on, with NaN last.

    Leading keys that are whole numbers are packed into one, and the rest are looked at only in the
    rows that tie. That is several times faster than `np.lexsort`.
    """
    rows = len(keys[0])
    packed, size, used = np.zeros(rows, np.int64), 1, 0
    for key in keys:
        low, high = key.min(), key.max()
        if not (high - low < min(2**60 / size / rows, 2**52) and (np.rint(key) == key).all()):
            break
        count = int(high - low) + 1
        packed, size, used = packed * count + (key - low).astype(np.int64), size * count, used + 1
    if used:
        # Sorting values is faster than finding their order, so each carries its row along.
        bits = (rows - 1).bit_length()
        packed = np.sort(packed << bits | np.arange(rows))
        order, ranked = packed & (2**bits - 1), packed >> bits
        same = ranked[1:] == ranked[:-1]
    else:
        order, used = np.argsort(keys[0]), 1
        values = keys[0][order]
        same = (values[1:] == values[:-1]) | np.isnan(values[:-1])
    if used < len(keys) and same.any():
        tied = np.append(False, same) | np.append(same, False)
        group = np.append(0, np.cumsum(~same))[tied]
        among = order[tied]
        order[tied] = among[np.lexsort([*(key[among] for key in keys[: used - 1 : -1]), group])]
    return np.asarray(order)
