"""Tasks from a trace, which queue behind each other."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from user_agent.fleet.workload import Ended, Started, Workload, weights_of
from whittle_common.base.arrays import Ints
from whittle_common.model.devices import Devices
from whittle_common.model.tasks import Waiting
from whittle_common.model.trace import NEVER, STILL_OPEN, Trace


class Agenda:
    """Ascending slots, walked through once. A slot with nothing on it costs one comparison."""

    def __init__(self, slots: Ints) -> None:
        self._slots = np.append(slots, np.iinfo(np.int64).max)
        self.passed, self.next_slot = 0, int(self._slots[0])

    def at(self, slot: int) -> slice | None:
        """The entries that have come since the last call, if any."""
        if slot < self.next_slot:
            return None
        first, self.passed = self.passed, int(self._slots.searchsorted(slot + 1))
        self.next_slot = int(self._slots[self.passed])
        return slice(first, self.passed)


class TraceWorkload(Workload):
    """Tasks by arrival. Each waits its turn, frees its user once done, and counts when due."""

    def __init__(self, devices: Devices, trace: Trace) -> None:
        super().__init__(devices)
        self._trace, self._drops = trace, devices.scenario.drop_lost
        self._left = trace.subtasks.copy()
        self._by_deadline = np.argsort(trace.deadline, kind="stable")
        self._arrivals, self._deadlines = (
            Agenda(trace.arrival),
            Agenda(trace.deadline[self._by_deadline]),
        )
        self._has_savings = not np.isnan(trace.saving_mj).all()
        # Each user's tasks form a linked list, ending at a sentinel that never arrives.
        never = len(trace)
        queue = np.flatnonzero(trace.subtasks > 0)
        queue = queue[np.argsort(trace.user[queue], kind="stable")]
        same_user = trace.user[queue[1:]] == trace.user[queue[:-1]]
        self._follower = np.full(never, never)
        self._follower[queue[:-1][same_user]] = queue[1:][same_user]
        self._next = np.full(len(devices), never)
        np.minimum.at(self._next, trace.user[queue], queue)
        self._arrival = np.append(trace.arrival, np.iinfo(np.int64).max)
        self._present = np.full(len(devices), never)
        self._unstarted = trace.subtasks > 0
        self._last_worked = trace.arrival.copy()
        self._oldest = 0
        self.weight = None if trace.weight is None else np.ones(len(devices))

    @property
    def backlog(self) -> int:
        recent = self._recent()
        return super().backlog + int(self._left[recent].dot(self._unstarted[recent]))

    def idle_until(self, slot: int) -> int:
        if np.count_nonzero(self.subtasks_left) or np.count_nonzero(self.queued):
            return slot
        return min(self._arrivals.next_slot, self._deadlines.next_slot)

    def waiting_in(self, slot: int) -> Callable[[], Waiting]:
        return partial(self._listed, slot)

    def _listed(self, slot: int) -> Waiting:
        trace, task = self._trace, self._waiting()
        state = (trace.deadline[task] - slot + 1, self._left[task], weights_of(trace.weight, task))
        return Waiting(trace.user[task], *state, self._drops)

    def _waiting(self) -> Ints:
        """The queued tasks, each user's in the order in which it will take them up."""
        recent = self._recent()
        return np.asarray(recent.start + self._unstarted[recent].nonzero()[0])

    def _recent(self) -> slice:
        """The stretch of the trace that holds them."""
        while self._oldest < self._arrivals.passed and not self._unstarted[self._oldest]:
            self._oldest += 1
        return slice(self._oldest, self._arrivals.passed)

    def start(self, slot: int) -> Started:
        trace = self._trace
        if arriving := self._arrivals.at(slot):
            np.add.at(self.queued, trace.user[arriving][self._unstarted[arriving]], 1)
        free = self.subtasks_left == 0
        waiting = (free & (self._arrival[self._next] <= slot)).nonzero()[0]
        if not len(waiting):
            return Started(waiting, slot)
        while len(waiting):
            task = self._present[waiting] = self._next[waiting]
            self._next[waiting] = self._follower[task]
            slots_left = self.slots_left[waiting] = np.maximum(trace.deadline[task] - (slot - 1), 0)
            in_time = slots_left > 0
            self.subtasks_left[waiting] = trace.subtasks[task] * in_time
            if np.count_nonzero(in_time) == len(waiting):
                break
            waiting = waiting[~in_time & (self._arrival[self._next[waiting]] <= slot)]
        rows = (free & (self.subtasks_left > 0)).nonzero()[0]
        self._unstarted[self._present[rows]] = False
        self.queued[rows] -= 1
        return self._taken_up(rows)

    def _taken_up(self, rows: Ints) -> Started:
        trace, task = self._trace, self._present[rows]
        if self.weight is not None and trace.weight is not None:
            self.weight[rows] = trace.weight[task]
        saving_mj = trace.saving_mj[task] if self._has_savings else None
        return Started(rows, trace.arrival[task], saving_mj, task)

    def _end(self, slot: int) -> Ended:
        held = self.slots_left.nonzero()[0]
        task = self._present[held]
        self._left[task], self._last_worked[task] = self.subtasks_left[held], slot
        self.subtasks_left *= self.slots_left > 1
        self.slots_left = self.slots_left * (self.subtasks_left > 0)
        due = self._by_deadline[self._deadlines.at(slot) or slice(0)]
        rows = self._trace.user[due]
        if len(due) and len(never_begun := rows[self._unstarted[due]]):
            np.subtract.at(self.queued, never_begun, 1)
            self._unstarted[due] = False
        return Ended(rows, self._left[due], weights_of(self._trace.weight, due))

    def latencies(self, slots: int) -> list[dict[int, int]]:
        trace = self._trace
        done = (self._left == 0) & (trace.arrival < slots)
        latency = dataclasses.replace(trace, finished=self._last_worked).latency[done]
        if self._run is None:
            return [dict(Counter(latency.tolist()))]
        run = self._run[trace.user[done]]
        return [dict(Counter(latency[run == n].tolist())) for n in range(self._run.max() + 1)]

    def record(self, slots: int) -> Trace:
        unfinished = np.where(self._trace.deadline < slots, self._left, STILL_OPEN)
        finished = np.where(self._left == 0, self._last_worked, NEVER)
        trace = dataclasses.replace(self._trace, unfinished=unfinished, finished=finished)
        return trace.take(np.flatnonzero(trace.arrival < slots))
