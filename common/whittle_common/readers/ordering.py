"""Sorts rows by several keys in one pass."""

from collections.abc import Sequence

import numpy as np

from whittle_common.base.arrays import Floats, Ints


def order_by(keys: Sequence[Floats | Ints]) -> Ints:
    """An order by the first key, then the second and so on, with NaN last.

    It packs the keys into one integer, which sorts several times faster than `np.lexsort` does.
    """
    rows = len(keys[0])
    packed, size = np.zeros(rows, np.int64), 1
    for key in keys:
        ranks, count = _ranks(key)
        if size * count >= 2**63:
            packed, size = _ranks(packed)
        packed, size = packed * count + ranks, size * count
    return np.argsort(packed)


def _ranks(key: Floats | Ints) -> tuple[Ints, int]:
    """Whole numbers from 0 in the key's order, and a bound on them."""
    if np.isnan(key).all():
        return np.zeros(len(key), np.int64), 1
    if (span := key.max() - key.min()) < 2**31 and (np.rint(key) == key).all():
        return (key - key.min()).astype(np.int64), int(span) + 1
    distinct, ranks = np.unique(key, return_inverse=True)
    return ranks, len(distinct)
