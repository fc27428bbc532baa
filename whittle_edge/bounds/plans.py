"""Each task's best use of the slots in its window, when every slot has a price.

What a task leaves unfinished depends only on how many grants it takes, so for g grants it buys
the g cheapest slots that can hold them. More grants end the task sooner and so must lie within a
shorter reach. An *option* is one such reach, with the most grants that fit in it.
"""

from dataclasses import dataclass

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_edge.bounds.market import Demand, Market, Objective, Prices
from whittle_edge.bounds.windows import Windows, check_size, spread

_OPTIONS_PER_TASK = 12
_COMFORTABLE_TASK_SLOTS = 1_500_000


@dataclass(frozen=True)
class _Options:
    """Options of about the same reach, padded into matrices with a row each."""

    task: Ints
    rank: Ints
    market: Market
    """The slots of each reach."""
    avoided: Floats
    """The discounted penalty that 1, 2, ... grants avoid; -inf for too many."""


class Plans:
    """Tasks that are each planned alone."""

    def __init__(self, windows: Windows, most_grants: Ints, objective: Objective) -> None:
        self._windows, self._objective = windows, objective
        self._prices = len(windows.world.sites) * windows.world.slots
        everybody = np.arange(len(windows.tasks))
        self.ungranted_cost = self._cost(everybody, np.zeros_like(everybody))
        task, rank, reach, most = _list_options(windows, most_grants)
        self._ranks = int(rank.max(initial=0)) + 1
        size = np.ceil(2 * np.log2(np.maximum(reach, 4)))
        self._groups = [
            self._tabulate(*(column[size == each] for column in (task, rank, reach, most)))
            for each in np.unique(size)
        ]

    def respond(self, prices: Prices) -> Demand:
        gains = np.zeros((self._ranks, len(self.ungranted_cost)))
        choices = []
        for group in self._groups:
            quoted = group.market.quote(prices)
            cheapest = np.sort(quoted.cost, axis=1)
            gain = group.avoided - cheapest.cumsum(axis=1)
            rows, last = np.arange(len(gain)), gain.argmax(axis=1)
            gains[group.rank, group.task] = gain[rows, last]
            choices.append((quoted, cheapest[rows, last], last + 1))
        best = np.maximum(gains.max(axis=0), 0)
        chosen = np.where(best > 0, gains.argmax(axis=0), -1)
        demand = np.zeros((2, self._prices))
        for group, (quoted, dearest, grants) in zip(self._groups, choices, strict=True):
            rows = np.flatnonzero(chosen[group.task] == group.rank)
            row, column = (quoted.cost[rows] <= dearest[rows, None]).nonzero()
            # Slots that tie share the grants between them.
            share = grants[rows] / np.bincount(row, minlength=len(rows))
            demand += group.market.wanted(quoted, (rows[row], column), share[row])
        sites = len(self._windows.world.sites)
        value = np.bincount(self._windows.site, best - self.ungranted_cost, sites)
        return Demand(value.astype(np.float64), *demand)

    def typical_rent_mj(self) -> float:
        rents_mj = np.concatenate([[], *(group.market.fair_rents_mj() for group in self._groups)])
        return float(np.median(rents_mj)) if len(rents_mj) else 0.0

    def typical_prices(self) -> Floats:
        """For each price, the mean worth of a grant to the tasks that could use it."""
        worth, wanting = np.zeros(self._prices), np.zeros(self._prices)
        for group in self._groups:
            cost = group.market.quote(Prices(np.zeros(self._prices), None)).cost
            gain = group.avoided - np.sort(cost, axis=1).cumsum(axis=1)
            per_grant = (gain / np.arange(1, gain.shape[1] + 1)).max(axis=1)
            row, column = (np.isfinite(cost) & (per_grant > 0)[:, None]).nonzero()
            index = group.market.index[row, column]
            worth += np.bincount(index, per_grant[row], self._prices)
            wanting += np.bincount(index, minlength=self._prices)
        return worth / np.maximum(wanting, 1)

    def _cost(self, task: Ints, grants: Ints) -> Floats:
        return self._objective.cost(self._windows, task, self._windows.shortfall(task, grants))

    def _tabulate(self, task: Ints, rank: Ints, reach: Ints, most: Ints) -> _Options:
        windows, column = self._windows, np.arange(reach.max())
        slot = windows.first[task, None] + np.minimum(column, reach[:, None] - 1)
        own = np.broadcast_to(task[:, None], slot.shape)
        market = Market(windows, self._objective, own, slot, column < reach[:, None])
        avoided = self.ungranted_cost[task, None] - self._cost(task[:, None], column + 1)
        return _Options(task, rank, market, np.where(column < most[:, None], avoided, -np.inf))


def _list_options(windows: Windows, most_grants: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Every option's task, its rank among that task's options, its reach and its most grants."""
    widest = windows.alive
    most = np.minimum(most_grants, widest)
    task_slots = int(widest[most > 0].sum())
    check_size(task_slots)
    spare = windows.delay + windows.tasks.subtasks - widest
    shrinks = windows.least_speedup > 1
    unhindered = np.where(shrinks, 1 + spare // np.maximum(windows.least_speedup - 1, 1), most)
    unhindered = np.minimum(unhindered, most)
    # Where there are too many reaches, neighbours share the longest of theirs. That only gives
    # the task more freedom, so the bound stays a bound.
    allowed = np.clip(_COMFORTABLE_TASK_SLOTS // max(task_slots, 1), 1, _OPTIONS_PER_TASK)
    further = np.minimum(most - unhindered, allowed - 1)
    count = (further + 1) * (most > 0)
    task, rank = spread(count)
    step = (most - unhindered)[task] * (further[task] - rank) // np.maximum(further[task], 1)
    top = most[task] - step
    fewest = np.where(rank == 0, 1, np.roll(top, 1) + 1)
    return task, rank, windows.reach(task, fewest), top
