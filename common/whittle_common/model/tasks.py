"""The task model: how work shrinks, what a miss costs, and what a policy may look at."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from whittle_common.base.arrays import Bools, Floats, Ints, Keys
from whittle_common.base.errors import InputError
from whittle_common.model.randomness import Purpose, own_uniform, user_keys

_STEP_CURVATURE = 0.1
_MOST_STATES = 2**17


@dataclass(frozen=True)
class Penalty:
    """F(x): the cost of ending a task with x subtasks unfinished; 0 unless x is positive."""

    step: float
    """The cost of missing at all, in mJ."""
    curvature: float
    """The factor of the squared subtasks missed."""

    @classmethod
    def named(cls, kind: str, alpha: float) -> "Penalty":
        if kind not in ("step", "quadratic"):
            raise InputError(f"the penalty {kind!r} is a function, which cannot be used here")
        return cls(alpha, _STEP_CURVATURE) if kind == "step" else cls(0.0, alpha)

    def __call__(self, unfinished: Ints | Floats) -> Floats:
        cost = np.square(np.maximum(unfinished, 0), dtype=np.float64)
        cost *= self.curvature
        cost += self.step * (unfinished > 0)
        return cost


MISS = Penalty(step=1.0, curvature=0.0)
"""Counts a missed task as 1, however much of it is left."""


def subtasks_done(speedup: Ints, granted: Bools) -> Ints:
    """In a slot, a granted user finishes up to `speedup` subtasks, and any other one."""
    return np.maximum(speedup * granted, 1)


def subtasks_after(subtasks_left: Ints, speedup: Ints, granted: Bools) -> Ints:
    """What remains after a slot."""
    return np.asarray(np.maximum(subtasks_left - subtasks_done(speedup, granted), 0))


def is_lost(slots_left: Ints, subtasks_left: Ints, speedup: Ints) -> Bools:
    """Whether a task would be missed even with every slot granted."""
    return subtasks_left > speedup * slots_left


def affordable(charge_mj: Floats, each_mj: Floats) -> Ints:
    """How many subtasks a charge pays for."""
    # The margin lets 0.3 mJ pay for three of 0.1 mJ whatever the rounding.
    most = charge_mj / np.maximum(each_mj, 1e-200) + 1e-9
    return np.minimum(most, 2.0**53).astype(np.int64)


def weighted(costs: Floats, weight: Floats | None) -> Floats:
    return costs if weight is None else costs * weight


def grants_needed(slots_left: Ints, subtasks_left: Ints, speedup: Ints) -> Ints:
    """The fewest grants that complete a task; more than `slots_left` if none do."""
    shortfall = np.maximum(subtasks_left - slots_left, 0)
    needed = -(-shortfall // np.maximum(speedup - 1, 1))
    return np.where(is_lost(slots_left, subtasks_left, speedup), slots_left + 1, needed)


@dataclass(frozen=True)
class LastSlot:
    """What became of each user in the slot before this one."""

    granted: Bools
    """The user had a server."""
    ended_rows: Ints
    """The user of each task that ended."""
    ended_unfinished: Ints
    """The subtasks that each of those tasks had left."""

    @classmethod
    def nothing(cls, users: int) -> "LastSlot":
        none = np.zeros(0, np.int64)
        return cls(np.zeros(users, bool), none, none)

    @property
    def completed(self) -> Bools:
        """A task of this user reached its deadline finished."""
        return self._mark(self.ended_unfinished == 0)

    @property
    def missed(self) -> Bools:
        """A task of this user reached its deadline unfinished."""
        return self._mark(self.ended_unfinished > 0)

    def _mark(self, which: Bools) -> Bools:
        marks = np.zeros(len(self.granted), bool)
        marks[self.ended_rows[which]] = True
        return marks


@dataclass(frozen=True)
class Waiting:
    """The queued tasks, a row each. One user's are in the order in which it will take them up."""

    user: Ints
    """Its row in the TaskView."""
    slots_left: Ints
    """Until each task's deadline."""
    subtasks: Ints
    """Each task's work left."""
    weight: Floats | None
    """Each task's weight, if tasks have any."""
    drops: bool
    """Whether a lost task frees its user at once."""


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view


class ByCell:
    """Stands for one cell's prices or servers in a view of many cells.

    Using it as such raises, so that a policy written for one cell is never quietly given another's.
    """

    def __init__(self, values: NDArray[Any]) -> None:
        self.values, self.was_used = values, False

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        self.was_used = True
        raise InputError("prices and servers differ by site here; tasks.price is each user's own")

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()

    __array__ = __len__ = __getitem__ = __iter__ = __bool__ = __index__ = __float__ = _refuse
    __eq__ = __lt__ = __le__ = __gt__ = __ge__ = __hash__ = __neg__ = __format__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __floordiv__ = __mod__ = __pow__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rfloordiv__ = __rmod__ = __rpow__ = _refuse


def terms_of_cells(
    prices: Floats, servers: int | Ints | None, cells: Ints | None
) -> tuple[Any, Any, Ints | None]:
    """A TaskView's `prices`, `servers` and `cells`. With `cells`, the others are given by cell."""
    if cells is None:
        return prices, servers, None
    assert isinstance(servers, np.ndarray)
    alike = servers.min() == servers.max()
    return ByCell(prices), int(servers[0]) if alike else ByCell(servers), read_only(cells)


@dataclass(frozen=True)
class TaskView:
    """What a policy sees: a row per hosted user, the same rows in every slot.

    A user without work has `subtasks_left` 0, and its bid is ignored.
    """

    slot: int
    """The slot's number, from 0."""
    names: Sequence[str]
    """The users' names, in the order of every array."""
    slots_left: Ints
    """Slots to the deadline, this one included (tau)."""
    subtasks_left: Ints
    """Work to do (b)."""
    speedup: Ints
    """Subtasks that one grant finishes (k)."""
    queued: Ints
    """Tasks that wait behind this one. Generated tasks never do."""
    saving_mj: Floats
    """What the user believes that one grant saves (E)."""
    penalty: Penalty
    """F: call it with subtasks missed, for their cost in mJ."""
    discount: float
    """Beta, for each slot."""
    prices: Floats
    """Recent clearing prices, oldest first; empty in the first slot."""
    last: LastSlot
    """What became of each user in the slot before."""
    servers: int | None = None
    """The site's servers (M); None if its station has not said."""
    rate_bps: Floats | None = None
    """The uplink's true rate (r): 0 in an outage, NaN where savings are not physical."""
    cpu_ghz: Floats | None = None
    """The device's speed (U). Like the rate, None for an application's real work."""
    cells: Ints | None = None
    """Each user's cell, where the simulator bids for many at once; else None. A policy that then
    reads `prices` or `servers` is called again, for one cell at a time."""
    weight: Floats | None = None
    """What the task's `penalty` is multiplied by. Like the fields below, None unless in use."""
    width_hz: Floats | None = None
    """On a shared band, the width that the user asks for. `speedup` and `saving_mj` are those at
    this width, the saving less its rent."""
    charge_mj: Floats | None = None
    """The battery's charge; infinite for a device without one."""
    local_mj: Floats | None = None
    """What a local subtask takes from it (E_loc)."""
    harvest_mj: Floats | None = None
    """What it gathers in a slot, on average."""
    cloud_price_mj: Floats | None = None
    """How much less than a grant a batch in the cloud earns (X)."""
    cloud_slots: Floats | None = None
    """For how many slots, this one included, the task can still use the cloud."""
    waiting: Callable[[], Waiting] | None = None
    """Lists the tasks that `queued` counts, or at a station each user's first three.
    None for generated tasks."""
    keys: Keys | None = None
    """What each user's random numbers follow from: the seed and its name."""

    def uniform(self, draw: int = 0) -> Floats:
        """A random number per user for this slot, the same wherever that user is hosted.

        It lies between 0 and 1. Each `draw` gives another, independent one.
        """
        keys = user_keys(0, self.names) if self.keys is None else self.keys
        return own_uniform(keys, Purpose.POLICY, self.slot, draw)

    @property
    def price(self) -> Floats:
        """The last clearing price at each user's site; 0 in the first slot."""
        prices = self.prices_by_cell
        latest = prices[:, -1] if prices.size else np.zeros(len(prices))
        return latest.repeat(len(self.slots_left)) if self.cells is None else latest[self.cells]

    @property
    def prices_by_cell(self) -> Floats:
        """A row of recent prices for each number in `cells`, or one row if that is None."""
        if isinstance(self.prices, ByCell):
            return self.prices.values
        rows = 1 if self.cells is None else int(self.cells.max()) + 1
        return self.prices[None] if rows == 1 else np.tile(self.prices, (rows, 1))

    @property
    def can_use_cloud(self) -> Bools:
        """The task has work, and could send this slot's batch to the cloud."""
        slots = 0 if self.cloud_slots is None else self.cloud_slots
        return (self.subtasks_left > 0) & (slots > 0)

    @property
    def slack(self) -> Floats:
        """Slots to spare if granted from now on: tau - b/k."""
        # One division of whole numbers, so that equal slacks are equal floats.
        return (self.slots_left * self.speedup - self.subtasks_left) / self.speedup


class PerState:
    """A function of each user's (tau, b, k), looked up for as long as the states are few."""

    def __init__(self, function: Callable[[Ints, Ints, Ints], Floats]) -> None:
        self._function = function
        self._table: Floats = np.zeros((1, 1, 0))

    def __call__(self, tasks: TaskView) -> Floats:
        state, table = (tasks.slots_left, tasks.subtasks_left, tasks.speedup), self._table
        try:
            return table[state]
        except IndexError:
            needed = (1 << int(each.max()).bit_length() for each in state)
            shape = list(map(max, needed, table.shape))
        if math.prod(shape) > _MOST_STATES:
            return self._function(*state)
        table = self._table = self._function(*np.indices(shape).reshape(3, -1)).reshape(shape)
        return table[state]
