"""The array types that the cores pass around, and grouping by value."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]


def classes(values: Ints) -> tuple[Ints, Ints]:
    """The distinct values of a non-negative array, ascending, and each element's place in them."""
    if values.max() > 4 * len(values):
        return np.unique(values, return_inverse=True)
    # Counting is several times quicker than sorting, where the values are small.
    present = np.bincount(values) > 0
    return present.nonzero()[0], (present.cumsum() - 1)[values]
