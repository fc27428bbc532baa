"""How each user's task runs to its deadline, and the tasks that the paper's model generates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from user_agent.fleet.arrivals import make_arrivals
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.devices import Devices
from whittle_common.model.tasks import Waiting, is_lost
from whittle_common.model.trace import NEVER, STILL_OPEN, Trace


class Started(NamedTuple):
    """The tasks that users took up in a slot."""

    rows: Ints
    arrival: int | Ints
    saving_mj: Floats | None = None
    tasks: Ints | None = None
    """Their rows in a trace."""


class Ended(NamedTuple):
    """The tasks whose deadline a slot was. A user of a trace may appear twice."""

    rows: Ints
    unfinished: Ints
    weight: Floats | None = None


class Workload(ABC):
    """Each user's present task."""

    def __init__(self, devices: Devices) -> None:
        self.speedup, self._run = devices.speedup, devices.run
        self.slots_left: Ints = np.zeros(len(devices), np.int64)
        self.subtasks_left: Ints = np.zeros(len(devices), np.int64)
        self.queued: Ints = np.zeros(len(devices), np.int64)
        self.weight: Floats | None = devices.columns.get("weight")
        self.done: Ints = np.zeros(len(devices), np.int64)
        """The subtasks that each user has finished so far, wherever they ran."""

    @property
    def backlog(self) -> int:
        """All users' subtasks that are still to do."""
        return int(np.add.reduce(self.subtasks_left))

    @abstractmethod
    def start(self, slot: int) -> Started:
        """Give free users their next tasks."""

    def idle_until(self, slot: int) -> int:
        """The first slot from this one on in which a task may be worked on, or be due."""
        return slot

    def waiting_in(self, slot: int) -> Callable[[], Waiting] | None:
        """Lists the queued tasks of the open slot. None where tasks never queue."""
        return None

    def work(self, slot: int, done: Ints | int) -> Ended:
        """Finish up to so many subtasks, and end the tasks that are due."""
        finished = np.minimum(self.subtasks_left, done)
        self.done += finished
        self.subtasks_left = self.subtasks_left - finished
        ended = self._end(slot)
        self.slots_left = self.slots_left - (self.slots_left > 0)
        return ended

    @abstractmethod
    def _end(self, slot: int) -> Ended: ...

    @abstractmethod
    def record(self, slots: int) -> Trace:
        """Every task that arrived in the first `slots` slots, which have been run."""

    @abstractmethod
    def latencies(self, slots: int) -> list[dict[int, int]]:
        """For each run, how many of those tasks finished in each number of slots."""


def weights_of(weight: Floats | None, rows: Ints) -> Floats | None:
    return None if weight is None else weight[rows]


class GeneratedWorkload(Workload):
    """Tasks arrive at idle users. A task holds its user until its deadline, finished or dropped."""

    def __init__(self, devices: Devices, recording: bool) -> None:
        super().__init__(devices)
        scenario = devices.scenario
        self._present = None if devices.stay is None else devices.present
        self._arrivals = make_arrivals(devices)
        self._log: list[tuple[Ints, ...]] | None = [] if recording else None
        self._endings: list[Ended] = []
        self._idle_from = np.zeros(len(devices), np.int64)
        """The slot after the last in which each user had work."""
        self._last_worked: list[Ints] = []
        self._slots_worked = np.zeros(len(devices), np.int16)
        """On the present task. A generated one never waits, so once it is done, its latency."""
        runs = 1 if devices.run is None else devices.run.max() + 1
        self._latency_counts = np.zeros((runs, scenario.max_duration + 1), np.int64)
        self._dropped = np.zeros(len(devices), np.int64) if scenario.drop_lost else None
        """What was left of the present task, if it was given up."""

    def start(self, slot: int) -> Started:
        rows = (self.slots_left == 0).nonzero()[0]
        if self._present is not None:
            rows = rows[self._present(slot, rows)]
        rows, duration, subtasks = self._arrivals(slot, rows)
        if len(rows):
            self.slots_left[rows], self.subtasks_left[rows] = duration, subtasks
            if self._log is not None:
                self._log.append((rows, np.full(len(rows), slot), duration, subtasks))
        if self._dropped is not None:
            lost = is_lost(self.slots_left, self.subtasks_left, self.speedup)
            self._dropped[lost], self.subtasks_left[lost] = self.subtasks_left[lost], 0
        self._slots_worked += self.subtasks_left > 0
        if self._log is not None:
            self._idle_from[self.subtasks_left.nonzero()] = slot + 1
        return Started(rows, slot)

    def _end(self, slot: int) -> Ended:
        rows = (self.slots_left == 1).nonzero()[0]
        ended = Ended(rows, self._unfinished[rows], weights_of(self.weight, rows))
        if len(rows):
            if self._dropped is not None:
                self._dropped[rows] = 0
            self._latency_counts += self._tally(rows, ended.unfinished)
            self.subtasks_left[rows] = self._slots_worked[rows] = 0
        if self._log is not None:
            self._endings.append(ended)
            self._last_worked.append(self._idle_from[rows] - 1)
        return ended

    def latencies(self, slots: int) -> list[dict[int, int]]:
        held = self.slots_left.nonzero()[0]
        counts = self._latency_counts + self._tally(held, self._unfinished[held])
        return [{n: count for n, count in enumerate(run) if n * count} for run in counts.tolist()]

    @property
    def _unfinished(self) -> Ints:
        return self.subtasks_left if self._dropped is None else self.subtasks_left + self._dropped

    def _tally(self, rows: Ints, unfinished: Ints) -> Ints:
        """These users' tasks by run and latency, with the unfinished ones at 0."""
        counts, place = self._latency_counts, self._slots_worked[rows] * (unfinished == 0)
        if self._run is not None:
            place = place + self._run[rows] * counts.shape[1]
        return np.bincount(place, minlength=counts.size).reshape(counts.shape)

    def record(self, slots: int) -> Trace:
        assert self._log is not None
        logged = np.concatenate([np.zeros((4, 0), np.int64), *self._log], axis=1)
        user, arrival, duration, subtasks = logged
        deadline = arrival + duration - 1
        # Endings were logged by slot, then by user.
        by_ending = np.lexsort((user, deadline))[: np.count_nonzero(deadline < slots)]
        unfinished = np.full(len(user), STILL_OPEN)
        unfinished[by_ending] = np.concatenate([ended.unfinished for ended in self._endings])
        finished = np.where(self._unfinished == 0, self._idle_from - 1, NEVER)[user]
        finished[by_ending] = np.concatenate(self._last_worked)
        finished[unfinished > 0] = NEVER
        unknown = np.full(len(user), np.nan)
        outcome = (unfinished, finished, weights_of(self.weight, user))
        return Trace(user, arrival, deadline, subtasks, unknown, *outcome)
