"""Where tasks come from, and how each runs to its deadline: generated, or from a trace."""

import dataclasses
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from user_agent.lookahead import Lookahead
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.devices import Devices
from whittle_common.model.randomness import Purpose, uniform
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import Waiting, is_lost
from whittle_common.model.trace import NEVER, STILL_OPEN, Trace


class Started(NamedTuple):
    """The tasks that users took up in a slot."""

    rows: Ints
    arrival: int | Ints
    saving_mj: Floats | None = None


class Ended(NamedTuple):
    """The tasks whose deadline a slot was. A user of a trace may appear twice."""

    rows: Ints
    unfinished: Ints
    weight: Floats | None = None


class Workload(ABC):
    """Each user's present task."""

    def __init__(self, devices: Devices) -> None:
        self.speedup = devices.speedup
        self.slots_left: Ints = np.zeros(len(devices), np.int64)
        self.subtasks_left: Ints = np.zeros(len(devices), np.int64)
        self.queued: Ints = np.zeros(len(devices), np.int64)
        self.weight: Floats | None = devices.columns.get("weight")

    @property
    def backlog(self) -> int:
        """All users' subtasks that are still to do."""
        return int(self.subtasks_left.sum())

    @abstractmethod
    def start(self, slot: int) -> Started:
        """Give free users their next tasks."""

    def work(self, slot: int, done: Ints | int) -> Ended:
        """Finish up to so many subtasks, and end the tasks that are due."""
        self.subtasks_left = np.maximum(self.subtasks_left - done, 0)
        ended = self._end(slot)
        self.slots_left = self.slots_left - (self.slots_left > 0)
        return ended

    @abstractmethod
    def _end(self, slot: int) -> Ended: ...

    @abstractmethod
    def record(self, slots: int) -> Trace:
        """Every task that arrived in the first `slots` slots, which have been run."""

    def latencies(self, slots: int) -> dict[int, int]:
        """How many of those tasks finished in each number of slots."""
        tasks = self.record(slots)
        found, counts = np.unique(tasks.latency[tasks.finished != NEVER], return_counts=True)
        return dict(zip(found.tolist(), counts.tolist(), strict=True))


def task_shapes(scenario: Scenario, speedup: int) -> list[tuple[int, int]]:
    """The equally likely (duration, subtasks) of a generated task."""
    most = scenario.max_subtasks
    durations = range(1, scenario.max_duration + 1)
    if scenario.task_shape == "independent":
        return [(d, b) for d in durations for b in range(1, most + 1)]
    pairs = [(d, b) for d in durations for b in range(d + 1, min(speedup * d, most) + 1)]
    return pairs or [(d, d) for d in durations if d <= most]


def _draws(devices: Devices, purpose: Purpose) -> Lookahead:
    return Lookahead(len(devices), lambda rows, slot: uniform(devices.keys[rows], purpose, slot))


def _part(weight: Floats | None, rows: Ints) -> Floats | None:
    return None if weight is None else weight[rows]


class GeneratedWorkload(Workload):
    """The paper's arrivals. A task holds its user until its deadline, finished or dropped."""

    def __init__(self, devices: Devices, recording: bool) -> None:
        super().__init__(devices)
        scenario = devices.scenario
        self._present = None if devices.stay is None else devices.present
        self._arrival_draws = _draws(devices, Purpose.ARRIVAL)
        self._shape_draws = _draws(devices, Purpose.SHAPE)
        self._probability = scenario.arrival_probability
        # Past max_subtasks, a larger speedup allows no further shape.
        speedups, kind = np.unique(
            np.minimum(devices.speedup, scenario.max_subtasks), return_inverse=True
        )
        tables = [task_shapes(scenario, speedup) for speedup in speedups.tolist()]
        self._duration, self._subtasks = np.concatenate(tables).T.copy()
        sizes = np.array([len(table) for table in tables])
        self._first_shape, self._shape_count = (np.cumsum(sizes) - sizes)[kind], sizes[kind]
        self._log: list[tuple[Ints, Ints, Ints]] | None = [] if recording else None
        self._endings: list[Ended] = []
        self._idle_from = np.zeros(len(devices), np.int64)
        """The slot after the last in which each user had work."""
        self._last_worked: list[Ints] = []
        self._slots_worked = np.zeros(len(devices), np.int16)
        """On the present task. A generated one never waits, so once it is done, its latency."""
        self._latency_counts = np.zeros(scenario.max_duration + 1, np.int64)
        self._dropped = np.zeros(len(devices), np.int64) if scenario.drop_lost else None
        """What was left of the present task, if it was given up."""

    def start(self, slot: int) -> Started:
        idle = (self.slots_left == 0).nonzero()[0]
        if self._present is not None:
            idle = idle[self._present(slot, idle)]
        rows = idle[(self._arrival_draws(idle, slot) < self._probability).nonzero()[0]]
        if len(rows):
            pick = self._shape_draws(rows, slot) * self._shape_count[rows]
            shape = self._first_shape[rows] + pick.astype(np.int64)
            self.slots_left[rows] = self._duration[shape]
            self.subtasks_left[rows] = self._subtasks[shape]
            if self._log is not None:
                self._log.append((rows, np.full(len(rows), slot), shape))
        if self._dropped is not None:
            lost = is_lost(self.slots_left, self.subtasks_left, self.speedup)
            self._dropped[lost], self.subtasks_left[lost] = self.subtasks_left[lost], 0
        self._slots_worked += self.subtasks_left > 0
        if self._log is not None:
            self._idle_from[self.subtasks_left > 0] = slot + 1
        return Started(rows, slot)

    def _end(self, slot: int) -> Ended:
        rows = (self.slots_left == 1).nonzero()[0]
        ended = Ended(rows, self._unfinished[rows], _part(self.weight, rows))
        if self._dropped is not None:
            self._dropped[rows] = 0
        self._latency_counts += self._tally(rows, ended.unfinished)
        self.subtasks_left[rows] = self._slots_worked[rows] = 0
        if self._log is not None:
            self._endings.append(ended)
            self._last_worked.append(self._idle_from[rows] - 1)
        return ended

    def latencies(self, slots: int) -> dict[int, int]:
        held = self.slots_left.nonzero()[0]
        counts = self._latency_counts + self._tally(held, self._unfinished[held])
        return {latency: count for latency, count in enumerate(counts.tolist()) if latency * count}

    @property
    def _unfinished(self) -> Ints:
        return self.subtasks_left if self._dropped is None else self.subtasks_left + self._dropped

    def _tally(self, rows: Ints, unfinished: Ints) -> Ints:
        """These users' tasks by latency, with the unfinished ones at 0."""
        latency = self._slots_worked[rows] * (unfinished == 0)
        return np.bincount(latency, minlength=len(self._latency_counts))

    def record(self, slots: int) -> Trace:
        assert self._log is not None
        user, arrival, shape = np.concatenate([np.zeros((3, 0), np.int64), *self._log], axis=1)
        deadline = arrival + self._duration[shape] - 1
        # Endings were logged by slot, then by user.
        by_ending = np.lexsort((user, deadline))[: np.count_nonzero(deadline < slots)]
        unfinished = np.full(len(user), STILL_OPEN)
        unfinished[by_ending] = np.concatenate([ended.unfinished for ended in self._endings])
        finished = np.where(self._unfinished == 0, self._idle_from - 1, NEVER)[user]
        finished[by_ending] = np.concatenate(self._last_worked)
        finished[unfinished > 0] = NEVER
        unknown = np.full(len(user), np.nan)
        outcome = (unfinished, finished, _part(self.weight, user))
        return Trace(user, arrival, deadline, self._subtasks[shape], unknown, *outcome)


class TraceWorkload(Workload):
    """Tasks by arrival. Each waits its turn, frees its user once done, and counts when due."""

    def __init__(self, devices: Devices, trace: Trace) -> None:
        super().__init__(devices)
        self._trace, self._drops = trace, devices.scenario.drop_lost
        self._left = trace.subtasks.copy()
        self._by_deadline = np.argsort(trace.deadline, kind="stable")
        self._deadlines = trace.deadline[self._by_deadline]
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
        self._oldest = self._arrived = 0
        self.weight = None if trace.weight is None else np.ones(len(devices))

    @property
    def backlog(self) -> int:
        return super().backlog + int(self._left[self._waiting()].sum())

    def waiting(self, slot: int) -> Waiting:
        trace, task = self._trace, self._waiting()
        state = (trace.deadline[task] - slot + 1, self._left[task], _part(trace.weight, task))
        return Waiting(trace.user[task], *state, self._drops)

    def _waiting(self) -> Ints:
        """The queued tasks, each user's in the order in which it will take them up."""
        while self._oldest < self._arrived and not self._unstarted[self._oldest]:
            self._oldest += 1
        return self._oldest + self._unstarted[self._oldest : self._arrived].nonzero()[0]

    def start(self, slot: int) -> Started:
        trace = self._trace
        arriving = slice(*trace.arrival.searchsorted((slot, slot + 1)))
        self._arrived = arriving.stop
        np.add.at(self.queued, trace.user[arriving], self._unstarted[arriving])
        free = self.subtasks_left == 0
        waiting = (free & (self._arrival[self._next] <= slot)).nonzero()[0]
        while len(waiting):
            task = self._present[waiting] = self._next[waiting]
            self._next[waiting] = self._follower[task]
            in_time = trace.deadline[task] >= slot
            self.slots_left[waiting] = (trace.deadline[task] - slot + 1) * in_time
            self.subtasks_left[waiting] = trace.subtasks[task] * in_time
            waiting = waiting[~in_time & (self._arrival[self._next[waiting]] <= slot)]
        rows = (free & (self.subtasks_left > 0)).nonzero()[0]
        self._unstarted[self._present[rows]] = False
        self.queued[rows] -= 1
        return self._taken_up(rows)

    def _taken_up(self, rows: Ints) -> Started:
        trace, task = self._trace, self._present[rows]
        if self.weight is not None and trace.weight is not None:
            self.weight[rows] = trace.weight[task]
        return Started(rows, trace.arrival[task], trace.saving_mj[task])

    def _end(self, slot: int) -> Ended:
        held = self.slots_left.nonzero()[0]
        task = self._present[held]
        self._left[task], self._last_worked[task] = self.subtasks_left[held], slot
        self.subtasks_left *= self.slots_left > 1
        self.slots_left = self.slots_left * (self.subtasks_left > 0)
        first, end = self._deadlines.searchsorted((slot, slot + 1))
        due = self._by_deadline[first:end]
        np.subtract.at(self.queued, self._trace.user[due], self._unstarted[due])
        self._unstarted[due] = False
        return Ended(self._trace.user[due], self._left[due], _part(self._trace.weight, due))

    def record(self, slots: int) -> Trace:
        unfinished = np.where(self._trace.deadline < slots, self._left, STILL_OPEN)
        finished = np.where(self._left == 0, self._last_worked, NEVER)
        trace = dataclasses.replace(self._trace, unfinished=unfinished, finished=finished)
        return trace.take(np.flatnonzero(trace.arrival < slots))
