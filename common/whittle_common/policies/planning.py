"""Planning a task against prices: what a grant now is worth, when later ones must be bought."""

import numpy as np

from whittle_common.base.arrays import Floats, Ints, classes
from whittle_common.model.tasks import MISS, Penalty, TaskView

HORIZON = 24
"""Steps in a plan. A longer task is planned in this many equal stretches."""

_PRICE_LEVELS = 5
_USERS_AT_ONCE = 4096


def price_levels(prices: Floats, pull: float, present: Floats, cells: Ints | None = None) -> Floats:
    """Prices that a plan takes as equally likely in each later slot: a column per `present` price.

    They are quantiles of the recent ones. Busy slots come in runs, so they are moved by `pull` of
    the way from their mean to the price that this slot is taken to have. Where `prices` has a
    row per cell, so has `present`, unless `cells` says in which each of its prices is.
    """
    prices = np.atleast_2d(prices)
    known = prices.shape[1]
    places = ((np.arange(_PRICE_LEVELS) + 0.5) * known / _PRICE_LEVELS).astype(np.int64)
    levels = np.sort(prices).T[places] if known else np.zeros((1, len(prices)))
    mean = levels.sum(axis=0) / len(levels)
    if cells is not None:
        levels, mean = levels.take(cells, axis=1), mean[cells]
    shift: Floats = pull * (present - mean)
    return np.maximum(levels + shift, 0.0)


def reward_value(tasks: TaskView, levels: Floats) -> Floats:
    """The value of a grant less that of none, for a user that seeks the model's reward.

    `levels` has a column per user.
    """
    busy = np.flatnonzero(tasks.subtasks_left > 0)
    tau, b, k = tasks.slots_left[busy], tasks.subtasks_left[busy], tasks.speedup[busy]
    values = np.zeros(len(tasks.subtasks_left))
    values[busy] = grant_value(
        tau, b, k, tasks.saving_mj[busy], tasks.penalty, tasks.discount, levels[:, busy]
    )
    return values


def completion_value(
    slots_left: Ints, needed: Ints, levels: Floats, cells: Ints | None = None
) -> Floats:
    """The same for a user that seeks only to complete, and needs so many grants for that.

    `levels` has one column for all users, or with `cells` a column per cell.
    """
    # Nothing else about a task matters, so users in the same state share one plan.
    width = int(slots_left.max()) + 2
    states, state_of = classes(np.maximum(slots_left, 1) * width + needed)
    column = np.zeros(len(states), np.int64)
    if cells is not None:
        pairs, state_of = classes(cells * len(states) + state_of)
        column, state = np.divmod(pairs, len(states))
        states = states[state]
    tau, needed = np.divmod(states, width)
    two, free = np.full(len(tau), 2), np.zeros(len(tau))
    levels = levels.take(column, axis=1)
    return grant_value(tau, tau + needed, two, free, MISS, 1.0, levels)[state_of]


def grant_value(
    tau: Ints, b: Ints, k: Ints, saving: Floats, cost: Penalty, discount: float, levels: Floats
) -> Floats:
    """Q(granted) - Q(not granted) per user, by backward induction over its own task."""
    # Local work alone ends a task within b slots, so a later deadline makes no difference.
    tau = np.minimum(tau, b)
    steps = np.minimum(tau, HORIZON)
    longest_first = np.argsort(-steps.astype(np.int8), kind="stable")
    values = np.empty(len(tau))
    for first in range(0, len(tau), _USERS_AT_ONCE):
        rows = longest_first[first : first + _USERS_AT_ONCE]
        stretch = tau[rows] / steps[rows]
        task = (steps[rows], stretch, b[rows], k[rows], saving[rows])
        values[rows] = _plan(*task, cost, discount, levels.take(rows, axis=1))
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
) -> Floats:
    """`ahead[g, user]` is the worth, per slot of a stretch, of having had g grants so far."""
    longest = int(steps[0])
    lasting = np.searchsorted(-steps, -np.arange(longest + 2), side="right").tolist()
    after_grants = b - np.arange(longest + 1)[:, None] * (stretch * (k - 1))
    weight = discount**stretch
    prices = levels[:, None, :]
    ahead = np.empty((longest + 2, 0))
    for done in range(longest, 0, -1):
        here, going_on = lasting[done], lasting[done + 1]
        # The margin keeps rounding in a stretch from leaving a sliver of a subtask.
        left = after_grants[: done + 1, :here] - done * stretch[:here]
        left[left < 1e-6] = 0
        worth = np.empty_like(left)
        if going_on < here:
            worth[:, going_on:] = cost(left[:, going_on:]) / -stretch[going_on:here]
        if going_on:
            gain = saving[:going_on] + (ahead[1:] - ahead[:-1])
            surplus = np.maximum(gain - prices[..., :going_on], 0).sum(axis=0) / len(levels)
            worth[:, :going_on] = (
                (ahead[:-1] + surplus) * weight[:going_on] * (left[:, :going_on] > 0)
            )
        ahead = worth
    return np.asarray(saving + (ahead[1] - ahead[0]))
