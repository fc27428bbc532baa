"""A policy for traces that plans a user's whole queue, where `finish` plans the present task.

A task that takes d slots needs a known number of grants, and they are the dearer the more of those
slots they must fill. Working back from the last waiting task gives the worth of being free in each
later slot, and so what a grant now is worth to all of the tasks together.

    whittle-edge compare --tasks FILE --policies finish,examples/whole_queue.py:finish_queue
"""

import numpy as np

TASKS_AHEAD = 12
SLOTS = np.arange(129)
"""The slots that a plan tells apart. Later ones count as the last."""
PACES = 12
"""How many numbers of grants it tries for one task."""
FREE_SLOT = 0.02
"""What a free slot is worth to the tasks that have yet to arrive."""


def finish_queue(tasks):
    """Bid the completed tasks that a grant adds, less the cost of later grants."""
    users, k, levels = len(tasks.names), tasks.speedup, price_levels(tasks.prices)
    free, drops = np.tile(-FREE_SLOT * SLOTS, (users, 1)), False
    if tasks.waiting is not None:
        waiting = tasks.waiting()
        order, drops = np.argsort(waiting.user, kind="stable"), waiting.drops
        first = np.searchsorted(waiting.user[order], np.arange(users))
        weights = np.ones(len(order)) if waiting.weight is None else waiting.weight
        for place in reversed(range(min(tasks.queued.max(), TASKS_AHEAD))):
            rows = np.flatnonzero(tasks.queued > place)
            task = order[first[rows] + place]
            state = (waiting.slots_left[task], waiting.subtasks[task], k[rows], weights[task])
            free[rows] = worth(SLOTS, state, levels, free[rows], drops)
    tau, b = tasks.slots_left, tasks.subtasks_left
    weight = np.ones(users) if tasks.weight is None else tasks.weight
    granted, refused = (
        worth(SLOTS[1:2], (tau, np.maximum(b - done, 0), k, weight), levels, free, drops)[:, 0]
        for done in (k, 1)
    )
    # Where the plan leaves a tie, the tighter task goes first.
    return np.maximum(granted - refused, 0) + 1e-6 * b / (k * tau) * (b <= k * tau)


def price_levels(prices):
    """Five prices that later slots are equally likely to have, cheapest first."""
    if not len(prices):
        return np.zeros(5)
    levels = np.quantile(prices, [0.1, 0.3, 0.5, 0.7, 0.9], method="nearest")
    return 1.4 * np.maximum(levels + 0.6 * (prices[-1] - levels.mean()), 0)


def worth(starts, state, levels, free, drops):
    """Of taking up each user's task in each of these slots, given the worth of being `free`."""
    tau, b, k, weight = (column[:, None] for column in state)
    users, quickest = np.arange(len(b))[:, None], -(-b // k)
    grants = -(-np.arange(PACES) * np.maximum(quickest, PACES - 1) // (PACES - 1))
    grants = np.minimum(grants, quickest)
    taken = np.maximum(b - grants * (k - 1), grants)[:, :, None]
    # The grants go to the cheapest of the slots taken.
    at_each_level = taken / len(levels)
    bought = np.clip(grants[:, :, None] - at_each_level * np.arange(len(levels)), 0, at_each_level)
    gain = weight - (bought * levels).sum(axis=2)
    ends = taken + starts
    after = free[users[:, :, None], np.minimum(ends, SLOTS[-1])]
    completing = np.where(ends <= tau[:, :, None], gain[:, :, None] + after, -np.inf).max(axis=1)
    given_up = tau
    if drops:
        # Without grants it is lost in the first slot t with b - (t - start) > k (tau - t).
        given_up = np.minimum((k * tau - b - starts) // np.maximum(k - 1, 1) + 1, tau)
    missing = free[users, np.minimum(np.maximum(given_up, starts), SLOTS[-1])]
    return np.maximum(completing, missing)
