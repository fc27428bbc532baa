"""Every task of a run, and the slots in which some policy could grant it."""

from dataclasses import dataclass

import numpy as np

from user_agent.workload import GeneratedWorkload
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.channel import true_saving_mj
from whittle_common.model.trace import Trace
from whittle_common.model.world import World


@dataclass(frozen=True)
class Windows:
    """A row per task that arrives in the run. Nothing here depends on the policy."""

    world: World
    tasks: Trace
    site: Ints
    speedup: Ints
    first: Ints
    """The earliest slot in which its user can take it up."""
    delay: Ints
    """How much later than that a queue can make it start."""

    @classmethod
    def of(cls, world: World) -> "Windows":
        tasks = _generated(world) if world.trace is None else world.trace
        tasks = tasks.take(np.flatnonzero(tasks.arrival < world.slots))
        site = np.zeros(len(world.devices), np.int64)
        for number, place in enumerate(world.sites):
            site[place.rows] = number
        speedup = world.devices.speedup[tasks.user]
        first = last = tasks.arrival
        if world.trace is not None:
            first = _starts(tasks, -(-tasks.subtasks // speedup))
            last = _starts(tasks, tasks.subtasks)
        return cls(world, tasks, site[tasks.user], speedup, first, last - first)

    @property
    def span(self) -> Ints:
        """Slots from the earliest start to the deadline."""
        return np.maximum(self.tasks.deadline - self.first + 1, 0)

    def reach(self, task: Ints, grants: Ints) -> Ints:
        """How many slots from `first` can hold this many grants.

        The last of them needs work left, after the others and the local work in between.
        """
        alive = self.tasks.subtasks[task] - (grants - 1) * (self.speedup[task] - 1)
        in_run = np.minimum(self.span, self.world.slots - self.first)[task]
        return np.maximum(np.minimum(self.delay[task] + alive, in_run), 0)

    def shortfall(self, task: Ints, grants: Ints) -> Ints:
        """The least work that this many grants leave at the deadline; not positive if none."""
        return self.tasks.subtasks[task] - self.span[task] - grants * (self.speedup[task] - 1)

    def saving_mj(self, task: Ints, slot: Ints) -> Floats:
        """What a grant saves each task in its slot, NaN in an outage."""
        world, tasks = self.world, self.tasks
        fades_by_task = world.radio is None and world.scenario.savings == "physical"
        moment = tasks.arrival[task] if fades_by_task else slot
        channel_mj = true_saving_mj(world.devices, world.radio, tasks.user[task], moment)
        own_mj = tasks.saving_mj[task]
        return np.where(np.isnan(own_mj + channel_mj), channel_mj, own_mj)


def _generated(world: World) -> Trace:
    workload = GeneratedWorkload(world.devices, recording=True)
    nobody = np.zeros(len(world.devices), bool)
    for slot in range(world.slots):
        workload.start(slot)
        workload.work(slot, nobody)
    return workload.record(world.slots)


def _starts(tasks: Trace, busy_slots: Ints) -> Ints:
    """When each task leaves its user's queue, if each takes this long or runs out of time.

    A start never moves forward when an earlier task takes longer, so the quickest and the slowest
    service enclose every policy's.
    """
    free_from: dict[int, int] = {}
    starts = []
    columns = (tasks.user, tasks.arrival, tasks.deadline, busy_slots)
    for user, arrival, deadline, busy in zip(*(c.tolist() for c in columns), strict=True):
        start = max(arrival, free_from.get(user, 0))
        starts.append(start)
        if busy:
            free_from[user] = max(start, min(start + busy, deadline + 1))
    return np.array(starts, np.int64)
