"""Each task's best use of the slots in its window, when every slot has a price.

What a task leaves unfinished depends only on how many grants it takes, so for g grants it buys
the g cheapest slots that can hold them. More grants end the task sooner and so must lie within a
shorter reach. An *option* is one such reach, with the most grants that fit in it.
"""

from dataclasses import dataclass

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.tasks import Penalty
from whittle_edge.bounds import BoundDeclined
from whittle_edge.bounds.windows import Windows

TASK_SLOTS_LIMIT = 20_000_000
"""The most slots in all windows together: about a gigabyte, and some minutes."""

_OPTIONS_PER_TASK = 12
_COMFORTABLE_TASK_SLOTS = 1_500_000


@dataclass(frozen=True)
class Objective:
    """What is summed over a run."""

    penalty: Penalty
    discount: float
    counts_savings: bool


@dataclass(frozen=True)
class _Options:
    """Options of about the same reach, padded into matrices with a row each."""

    task: Ints
    rank: Ints
    price_index: Ints
    saving: Floats
    """Discounted, per slot of the reach; -inf where no grant is possible."""
    avoided: Floats
    """The discounted penalty that 1, 2, ... grants avoid; -inf for too many."""


class Plans:
    """All tasks of a run. Prices come as one array, site after site, a number per slot."""

    def __init__(self, windows: Windows, most_grants: Ints, objective: Objective) -> None:
        self._windows, self._objective = windows, objective
        self._prices = len(windows.world.sites) * windows.world.slots
        deadline = windows.tasks.deadline
        self._deadline_weight = objective.discount**deadline * (deadline < windows.world.slots)
        everybody = np.arange(len(deadline))
        self.ungranted_cost = self._cost(everybody, np.zeros_like(everybody))
        task, rank, reach, most = _list_options(windows, most_grants)
        self._ranks = int(rank.max(initial=0)) + 1
        size = np.ceil(2 * np.log2(np.maximum(reach, 4)))
        self._groups = [
            self._tabulate(*(column[size == each] for column in (task, rank, reach, most)))
            for each in np.unique(size)
        ]

    def respond(self, prices: Floats) -> tuple[Floats, Floats]:
        """What each task gains over taking no grant, and the grants wanted at each price."""
        gains = np.zeros((self._ranks, len(self.ungranted_cost)))
        choices = []
        for group in self._groups:
            cost = prices.take(group.price_index) - group.saving
            cheapest = np.sort(cost, axis=1)
            gain = group.avoided - cheapest.cumsum(axis=1)
            rows, last = np.arange(len(gain)), gain.argmax(axis=1)
            gains[group.rank, group.task] = gain[rows, last]
            choices.append((cost, cheapest[rows, last], last + 1))
        best = np.maximum(gains.max(axis=0), 0)
        chosen = np.where(best > 0, gains.argmax(axis=0), -1)
        demand = np.zeros(self._prices)
        for group, (cost, dearest, grants) in zip(self._groups, choices, strict=True):
            rows = np.flatnonzero(chosen[group.task] == group.rank)
            row, column = (cost[rows] <= dearest[rows, None]).nonzero()
            # Slots that tie share the grants between them.
            share = grants[rows] / np.bincount(row, minlength=len(rows))
            demand += np.bincount(group.price_index[rows[row], column], share[row], self._prices)
        return best, demand

    def typical_prices(self) -> Floats:
        """For each price, the mean worth of a grant to the tasks that could use it."""
        worth, wanting = np.zeros(self._prices), np.zeros(self._prices)
        for group in self._groups:
            gain = group.avoided + np.sort(group.saving, axis=1)[:, ::-1].cumsum(axis=1)
            per_grant = (gain / np.arange(1, gain.shape[1] + 1)).max(axis=1)
            row, column = (np.isfinite(group.saving) & (per_grant > 0)[:, None]).nonzero()
            worth += np.bincount(group.price_index[row, column], per_grant[row], self._prices)
            wanting += np.bincount(group.price_index[row, column], minlength=self._prices)
        return worth / np.maximum(wanting, 1)

    def _cost(self, task: Ints, grants: Ints) -> Floats:
        unfinished = self._windows.shortfall(task, grants)
        return self._deadline_weight[task] * self._objective.penalty(unfinished)

    def _tabulate(self, task: Ints, rank: Ints, reach: Ints, most: Ints) -> _Options:
        windows, column = self._windows, np.arange(reach.max())
        slot = windows.first[task, None] + np.minimum(column, reach[:, None] - 1)
        saving = windows.saving_mj(task.repeat(len(column)), slot.ravel()).reshape(slot.shape)
        possible = (column < reach[:, None]) & ~np.isnan(saving)
        saving *= self._objective.discount**slot if self._objective.counts_savings else 0.0
        avoided = self.ungranted_cost[task, None] - self._cost(task[:, None], column + 1)
        return _Options(
            task,
            rank,
            windows.site[task, None] * windows.world.slots + slot,
            np.where(possible, saving, -np.inf),
            np.where(column < most[:, None], avoided, -np.inf),
        )


def _list_options(windows: Windows, most_grants: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Every option's task, its rank among that task's options, its reach and its most grants."""
    everybody = np.arange(len(most_grants))
    widest = windows.reach(everybody, np.ones_like(everybody))
    most = np.minimum(most_grants, widest)
    task_slots = int(widest[most > 0].sum())
    if task_slots > TASK_SLOTS_LIMIT:
        raise BoundDeclined(
            f"the tasks' windows hold {task_slots:,} slots, past its limit of "
            f"{TASK_SLOTS_LIMIT:,}; use fewer users or slots, or longer slots"
        )
    spare = windows.delay + windows.tasks.subtasks - widest
    shrinks = windows.speedup > 1
    unhindered = np.where(shrinks, 1 + spare // np.maximum(windows.speedup - 1, 1), most)
    unhindered = np.minimum(unhindered, most)
    # Where there are too many reaches, neighbours share the longest of theirs. That only gives
    # the task more freedom, so the bound stays a bound.
    allowed = np.clip(_COMFORTABLE_TASK_SLOTS // max(task_slots, 1), 1, _OPTIONS_PER_TASK)
    further = np.minimum(most - unhindered, allowed - 1)
    count = (further + 1) * (most > 0)
    task = everybody.repeat(count)
    rank = np.arange(len(task)) - (np.cumsum(count) - count)[task]
    step = (most - unhindered)[task] * (further[task] - rank) // np.maximum(further[task], 1)
    top = most[task] - step
    fewest = np.where(rank == 0, 1, np.roll(top, 1) + 1)
    return task, rank, windows.reach(task, fewest), top
