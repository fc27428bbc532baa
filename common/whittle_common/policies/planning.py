"""Planning a task against prices: what a grant now is worth, when later ones must be bought."""

from typing import NamedTuple

import numpy as np

from whittle_common.base.arrays import Floats, Ints, classes
from whittle_common.model.tasks import MISS, Penalty, TaskView, weighted

HORIZON = 24
"""Steps in a plan. A longer task is planned in this many equal stretches."""

_PRICE_LEVELS = 5
_FEW_USERS, _USERS_AT_ONCE = 100, 4096
_SLIVER = 1e-6
"""Less than this of a subtask is only the rounding in a stretch."""


class Circumstances(NamedTuple):
    """What a plan heeds beyond the paper's model: a value per user, or None."""

    weight: Floats | None = None
    local_subtasks: Floats | None = None
    """How many the battery can pay for."""
    cloud_price: Floats | None = None
    cloud_slots: Floats | None = None

    def of(self, rows: Ints) -> "Circumstances":
        return Circumstances(*(None if each is None else each[rows] for each in self))


_PLAIN = Circumstances()


def price_levels(prices: Floats, pull: float, present: Floats, cells: Ints | None = None) -> Floats:
    """Prices that a plan takes as equally likely in each later slot: a column per `present` price.

    They are quantiles of the recent ones. Busy slots come in runs, so they are moved by `pull` of
    the way from their mean to the price that this slot is taken to have. `prices` has a
    row per cell, and so has `present`, unless `cells` says in which each of its prices is.
    """
    known = prices.shape[1]
    places = ((np.arange(_PRICE_LEVELS) + 0.5) * known / _PRICE_LEVELS).astype(np.int64)
    levels = np.sort(prices).T[places] if known else np.zeros((1, len(prices)))
    mean = levels.sum(axis=0) / len(levels)
    if cells is not None:
        levels, mean = levels.take(cells, axis=1), mean[cells]
    shift: Floats = pull * (present - mean)
    moved: Floats = levels + shift
    return np.maximum(moved, 0.0, out=moved)


def reward_value(tasks: TaskView, levels: Floats, beyond: Circumstances = _PLAIN) -> Floats:
    """The value of a grant less that of none, for a user that seeks the model's reward.

    `levels` has a column per user.
    """
    task = (tasks.slots_left, tasks.subtasks_left, tasks.speedup, tasks.saving_mj)
    return grant_value(*task, tasks.penalty, tasks.discount, levels, beyond)


def completion_value(
    slots_left: Ints,
    needed: Ints,
    levels: Floats,
    cells: Ints | None = None,
    beyond: Circumstances = _PLAIN,
) -> Floats:
    """The same for a user that seeks only to complete, and needs so many grants for that.

    `levels` has one column for all users, or with `cells` a column per cell.
    """

    def planned(tau: Ints, needed: Ints, column: Ints) -> Floats:
        two, free = np.full(len(tau), 2), np.zeros(len(tau))
        return grant_value(tau, tau + needed, two, free, MISS, 1.0, levels.take(column, 1), beyond)

    slots_left = np.maximum(slots_left, 1)
    if len(needed) < _FEW_USERS or any(each is not None for each in beyond):
        return planned(slots_left, needed, np.zeros_like(needed) if cells is None else cells)
    # Nothing else about a task matters, so users in the same state share one plan.
    width = int(slots_left.max()) + 2
    states, state_of = classes(slots_left * width + needed)
    column = np.zeros(len(states), np.int64)
    if cells is not None:
        pairs, state_of = classes(cells * len(states) + state_of)
        column, state = np.divmod(pairs, len(states))
        states = states[state]
    return planned(*np.divmod(states, width), column)[state_of]


def grant_value(
    tau: Ints,
    b: Ints,
    k: Ints,
    saving: Floats,
    cost: Penalty,
    discount: float,
    levels: Floats,
    beyond: Circumstances = _PLAIN,
) -> Floats:
    """Q(granted) - Q(not granted) per user, by backward induction over its own task.

    It is 0 for a user without work.
    """
    # Local work alone ends a task within b slots, so a later deadline makes no difference.
    paid_for = beyond.local_subtasks
    tau = np.minimum(tau, b if paid_for is None else np.where(paid_for < b, tau, b))
    steps = np.minimum(tau, HORIZON)
    shortness = -steps.astype(np.int16)
    if len(tau) > _USERS_AT_ONCE:
        # Users that a like number of grants would finish go together, and share the saving of that.
        shortness = shortness * (HORIZON + 1) - np.minimum(b / k, HORIZON).astype(np.int16)
    longest_first = shortness.argsort(kind="stable")[: np.count_nonzero(steps)]
    values = np.zeros(len(tau))
    for first in range(0, len(longest_first), _USERS_AT_ONCE):
        rows = longest_first[first : first + _USERS_AT_ONCE]
        own_steps = steps[rows]
        task = (own_steps, tau[rows] / own_steps, b[rows], k[rows], saving[rows])
        values[rows] = _plan(*task, cost, discount, levels.take(rows, axis=1), beyond.of(rows))
    return values


def _plan(
    steps: Ints,
    stretch: Floats,
    b: Ints,
    k: Ints,
    saving: Floats,
    cost: Penalty,
    discount: float,
    levels: Floats,
    beyond: Circumstances,
) -> Floats:
    """`ahead[g, user]` is the worth, per slot of a stretch, of having had g grants so far.

    It starts at each task's deadline, and moves back a step at a time. The longest tasks come
    first, so those that have begun to move are always the first `moving`.
    """
    longest = int(steps[0])
    counts = np.arange(longest + 1.0)[:, None]
    after_grants, by_itself = b - counts * (stretch * (k - 1)), counts * stretch
    left = after_grants - steps * stretch
    if beyond.local_subtasks is not None:
        # Work that neither the grants nor the battery cover stays, however many slots pass.
        stuck = b - beyond.local_subtasks - counts * (stretch * k)
        left, after_grants = (
            np.maximum(left, stuck),
            np.where(stuck < _SLIVER, after_grants, np.inf),
        )
    ahead = weighted(cost(left * (left >= _SLIVER)), beyond.weight) / -stretch
    most_left = np.maximum.reduce(after_grants / stretch, axis=1).tolist()
    weight, prices, moving = discount**stretch, levels[:, None, :], 0
    for done, joining in zip(range(longest - 1, 0, -1), np.bincount(steps)[::-1], strict=False):
        moving += int(joining)
        if beyond.cloud_price is not None and beyond.cloud_slots is not None:
            dearest = np.where(done * stretch < beyond.cloud_slots, beyond.cloud_price, np.inf)
            prices = np.minimum(levels, dearest)[:, None, :]
        # After more grants than these every task is finished, and nothing is ahead.
        grants = sum([most > done - 0.5 for most in most_left[: done + 1]])
        worth = ahead[:grants, :moving]
        gain = ahead[1 : grants + 1, :moving] - worth
        gain += saving[:moving]
        surplus = gain - prices[:, :, :moving]
        worth += np.add.reduce(np.maximum(surplus, 0.0, out=surplus)) / len(levels)
        worth *= weight[:moving]
        worth *= after_grants[:grants, :moving] - by_itself[done, :moving] >= _SLIVER
    return np.asarray(saving + (ahead[1] - ahead[0]))
