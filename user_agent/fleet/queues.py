"""Users whose waiting tasks may overtake each other, or be given up."""

import numpy as np

from user_agent.fleet.replay import TraceWorkload
from user_agent.fleet.workload import GeneratedWorkload, Started, Workload
from whittle_common.base.arrays import Ints
from whittle_common.model.devices import Devices
from whittle_common.model.tasks import is_lost
from whittle_common.model.trace import Trace
from whittle_common.model.world import World


class ChoosingWorkload(TraceWorkload):
    """In every slot, each user takes the first in order of its live tasks."""

    def __init__(self, devices: Devices, trace: Trace) -> None:
        super().__init__(devices, trace)
        by_deadline = devices.scenario.queue == "deadline"
        self._order = self._by_deadline if by_deadline else np.arange(len(trace))
        self._place = np.argsort(self._order)
        self._live: Ints = np.zeros(0, np.int64)

    @property
    def backlog(self) -> int:
        return int(self._left[self._live].sum())

    def idle_until(self, slot: int) -> int:
        return slot if len(self._live) else super().idle_until(slot)

    def start(self, slot: int) -> Started:
        trace, users, nothing = self._trace, len(self.queued), len(self._trace)
        live = self._live = self._still_live(slot)
        first = np.full(users, nothing)
        np.minimum.at(first, trace.user[live], self._place[live])
        busy = (first < nothing).nonzero()[0]
        task = self._order[first[busy]]
        rows = busy[task != self._present[busy]]
        self._present[busy] = task
        self.slots_left, self.subtasks_left = np.zeros((2, users), np.int64)
        self.slots_left[busy] = trace.deadline[task] - slot + 1
        self.subtasks_left[busy] = self._left[task]
        self.queued = np.maximum(np.bincount(trace.user[live], minlength=users) - 1, 0)
        return self._taken_up(rows)

    def _waiting(self) -> Ints:
        behind = self._live[self._live != self._present[self._trace.user[self._live]]]
        return np.asarray(self._order[np.sort(self._place[behind])])

    def _still_live(self, slot: int) -> Ints:
        trace, tasks = self._trace, self._live
        if arriving := self._arrivals.at(slot):
            tasks = np.concatenate([tasks, np.arange(arriving.start, arriving.stop)])
        slots_left, left = trace.deadline[tasks] - slot + 1, self._left[tasks]
        alive = (slots_left > 0) & (left > 0)
        if self._drops:
            alive &= ~is_lost(slots_left, left, self.speedup[trace.user[tasks]])
        return np.asarray(tasks[alive])


def make_workload(world: World, recording: bool) -> Workload:
    scenario = world.scenario
    if world.trace is None:
        return GeneratedWorkload(world.devices, recording)
    chooses = scenario.drop_lost or scenario.queue != "arrival"
    return (ChoosingWorkload if chooses else TraceWorkload)(world.devices, world.trace)
