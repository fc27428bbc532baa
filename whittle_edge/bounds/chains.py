"""Each queue's best use of the slots, when every slot has a price.

A *chain* is a run of one user's tasks that can hold each other up. In any slot its whole state is
the task in hand and the work left on it, so its futures form a graph with a layer per slot and two
ways out of each state. The best path through that graph is exact: it knows that a task cannot work
while it waits, and that a grant now lets the next task start sooner.
"""

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.tasks import is_lost
from whittle_edge.bounds.market import Demand, Market, Objective, Prices
from whittle_edge.bounds.windows import Windows, spread

STATES_LIMIT = 8_000_000
"""In all chains together: most of a gigabyte."""


def can_be_lost(windows: Windows) -> Bools:
    return windows.tasks.subtasks + windows.delay > windows.span


def chained(windows: Windows) -> Bools:
    """The tasks that gain by being planned this way, as far as there is room for them."""
    scenario = windows.world.scenario
    if (scenario.band_hz and scenario.limits_uplink) or not len(windows.chain):
        return np.zeros(len(windows.chain), bool)
    length = np.bincount(windows.chain)
    varies = np.bincount(windows.chain, windows.least_speedup < windows.speedup) > 0
    if scenario.drop_lost:
        # What a task leaves then depends on when it is granted, not only on how often.
        varies |= np.bincount(windows.chain, can_be_lost(windows)) > 0
    wanted = (length == 1) & varies | (length > 1) & (scenario.queue == "arrival")
    widest = windows.tasks.subtasks.astype(np.float64)
    states = np.bincount(windows.chain, windows.alive * widest) * wanted
    smallest_first = np.argsort(states, kind="stable")
    wanted[smallest_first[states[smallest_first].cumsum() > STATES_LIMIT]] = False
    return np.asarray(wanted[windows.chain])


class Chains:
    """States are numbered layer by layer, and one more stands for the end of every chain."""

    def __init__(self, windows: Windows, objective: Objective) -> None:
        self._windows, self._objective = windows, objective
        tasks, count = windows.tasks, len(windows.chain)
        in_order = np.argsort(windows.chain, kind="stable")
        follows = np.diff(windows.chain[in_order]) == 0
        self._follower = np.full(count, -1)
        self._follower[in_order[:-1][follows]] = in_order[1:][follows]
        heads = in_order[np.append(True, ~follows)]
        self._sites = windows.site[heads]

        # A pair is a task in a slot. It has a state for each amount of work that can be left then.
        task, age = spread(windows.alive)
        slot = windows.first[task] + age
        layer = (
            slot - tasks.arrival[heads][np.searchsorted(windows.chain[heads], windows.chain)][task]
        )
        order = np.argsort(layer, kind="stable")
        self._first_pair, self._place = np.cumsum(windows.alive) - windows.alive, np.argsort(order)
        task, age, slot, layer = task[order], age[order], slot[order], layer[order]
        self._least = np.maximum(tasks.subtasks[task] - age * windows.speedup[task], 1)
        states = tasks.subtasks[task] - np.maximum(age - windows.delay[task], 0) - self._least + 1
        self._first_state = np.append(0, np.cumsum(states))
        self._end = int(self._first_state[-1])
        edges = np.unique(
            self._first_state[np.searchsorted(layer, np.arange(layer.max(initial=0) + 2))]
        )
        self.layers = list(map(slice, edges.tolist(), edges[1:].tolist()))
        self.market = Market(windows, objective, task, slot, np.ones(len(task), bool))

        whole = tasks.subtasks[task]
        self._stake = objective.cost(windows, task, whole) / np.ceil(whole / windows.speedup[task])

        self.pair, above = spread(states)
        left = self._least[self.pair] + above
        next_up = self._take_up(self._follower[task], slot + 1)
        self.ways = [
            self._way(task, slot, left - done, next_up)
            for done in (1, np.maximum(self.market.subtasks, 1)[self.pair])
        ]
        """Without a chunk and with one: the state that each leads to, and the penalties on it."""
        self.starts, self.certain_cost = self._take_up(heads, tasks.arrival[heads])

    def respond(self, prices: Prices) -> Demand:
        quoted = self.market.quote(prices)
        (waits_to, wait_cost), (buys_to, buy_cost) = self.ways
        buy_cost = buy_cost + quoted.cost[self.pair]
        ahead, buys = np.zeros(self._end + 1), np.zeros(self._end + 1, bool)
        for layer in reversed(self.layers):
            waiting = ahead.take(waits_to[layer]) + wait_cost[layer]
            buying = ahead.take(buys_to[layer]) + buy_cost[layer]
            np.less(buying, waiting, out=buys[layer])
            np.minimum(buying, waiting, out=ahead[layer])
        state, bought = self.starts[self.starts < self._end], [np.zeros(0, np.int64)]
        while len(state):
            buying_now = buys[state]
            bought.append(state[buying_now])
            state = np.where(buying_now, buys_to[state], waits_to[state])
            state = state[state < self._end]
        pairs = self.pair[np.concatenate(bought)]
        cost = ahead[self.starts] + self.certain_cost
        value = -np.bincount(self._sites, cost, len(self._windows.world.sites))
        return Demand(
            value.astype(np.float64), *self.market.wanted(quoted, pairs, np.ones(len(pairs)))
        )

    def typical_prices(self, count: int) -> Floats:
        """For each price, the mean worth of a grant to tasks that grants alone had to finish."""
        worth = self._stake - self.market.quote(Prices(np.zeros(count), None)).cost
        index = self.market.index[worth > 0]
        total, wanting = (np.bincount(index, each, count) for each in (worth[worth > 0], None))
        return np.asarray(total / np.maximum(wanting, 1))

    def _way(
        self, task: Ints, slot: Ints, left: Ints, next_up: tuple[Ints, Floats]
    ) -> tuple[Ints, Floats]:
        """Where each state leads if so much work is left after its slot."""
        task, slot = task[self.pair], slot[self.pair] + 1
        goes_on = self._is_live(task, slot, left)
        to, cost = next_up[0][self.pair], next_up[1][self.pair]
        to[goes_on], cost[goes_on] = self._state(task[goes_on], slot[goes_on], left[goes_on]), 0
        missed = (~goes_on & (left > 0)).nonzero()[0]
        cost[missed] += self._objective.cost(self._windows, task[missed], left[missed])
        return to, cost

    def _take_up(self, task: Ints, free_from: Ints) -> tuple[Ints, Floats]:
        """The state in which a freed user next works, and the cost of the tasks that it skips."""
        tasks, task = self._windows.tasks, task.copy()
        to, cost = np.full(len(task), self._end), np.zeros(len(task))
        rows = (task >= 0).nonzero()[0]
        while len(rows):
            own = task[rows]
            slot, left = np.maximum(free_from[rows], tasks.arrival[own]), tasks.subtasks[own]
            live = self._is_live(own, slot, left)
            to[rows[live]] = self._state(own[live], slot[live], left[live])
            rows, own = rows[~live], own[~live]
            cost[rows] += self._objective.cost(self._windows, own, left[~live])
            task[rows] = self._follower[own]
            rows = rows[task[rows] >= 0]
        return to, cost

    def _is_live(self, task: Ints, slot: Ints, left: Ints) -> Bools:
        tasks, world = self._windows.tasks, self._windows.world
        slots_left = tasks.deadline[task] - slot + 1
        live = (left > 0) & (slots_left > 0) & (slot < world.slots)
        if world.scenario.drop_lost:
            live &= ~is_lost(slots_left, left, world.devices.speedup[tasks.user[task]])
        return np.asarray(live)

    def _state(self, task: Ints, slot: Ints, left: Ints) -> Ints:
        pair = self._place[self._first_pair[task] + slot - self._windows.first[task]]
        return np.asarray(self._first_state[pair] + left - self._least[pair])
