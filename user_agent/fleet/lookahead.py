"""Draws for many slots at once, where the users are too few to spread NumPy's overhead."""

from collections.abc import Callable

import numpy as np

from whittle_common.base.arrays import Floats, Ints

_FEW_USERS = 256
_VALUES_AT_ONCE = 4096


class Lookahead:
    """Gives what a pure function of (rows, slot) would, only sooner. Its last axis is the rows."""

    def __init__(self, users: int, function: Callable[[Ints, int | Ints], Floats]) -> None:
        self._users, self._function = users, function
        self._first_slot = 0
        self._table = np.zeros((0, users))

    def __call__(self, rows: Ints, slot: int | Ints) -> Floats:
        if self._users > _FEW_USERS or not isinstance(slot, int):
            return self._function(rows, slot)
        if not 0 <= slot - self._first_slot < len(self._table):
            shape = (_VALUES_AT_ONCE // self._users, self._users)
            later, everybody = np.indices(shape).reshape(2, -1)
            self._first_slot = slot
            drawn = self._function(everybody, slot + later)
            self._table = np.moveaxis(drawn.reshape(*drawn.shape[:-1], *shape), -2, 0).copy()
        values: Floats = self._table[slot - self._first_slot].take(rows, axis=-1)
        return values
