"""Every task of a run, and the slots in which some policy could grant it."""

from dataclasses import dataclass, replace

import numpy as np

from user_agent.fleet.workload import GeneratedWorkload
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.channel import true_link
from whittle_common.model.scenario import Scenario
from whittle_common.model.trace import Trace
from whittle_common.model.uplink import Uplinks
from whittle_common.model.world import World
from whittle_edge.bounds import BoundDeclined
from whittle_edge.bounds.whereabouts import Whereabouts

TASK_SLOTS_LIMIT = 20_000_000
"""The most slots in all windows together: about a gigabyte, and some minutes."""


def spread(counts: Ints) -> tuple[Ints, Ints]:
    """Each row as many times as its count, and the numbers from 0 up within each."""
    rows = np.arange(len(counts)).repeat(counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def check_size(task_slots: int) -> None:
    if task_slots > TASK_SLOTS_LIMIT:
        raise BoundDeclined(
            f"the tasks' windows hold {task_slots:,} slots, past its limit of "
            f"{TASK_SLOTS_LIMIT:,}; use fewer users or slots, or longer slots"
        )


@dataclass(frozen=True)
class Windows:
    """A row per task that arrives in the run. Nothing here depends on the policy."""

    world: World
    tasks: Trace
    site: Ints
    """Where its value counts. Users that roam tie the sites together, so then that is the first."""
    speedup: Ints
    least_speedup: Ints
    """The most and the fewest subtasks of a chunk. They differ where the uplink limits it."""
    first: Ints
    """The earliest slot in which its user can take it up."""
    delay: Ints
    """How much later than that a queue can make it start."""
    chain: Ints
    """The same number for tasks that can hold each other up."""
    whereabouts: Whereabouts | None = None

    @classmethod
    def of(cls, world: World) -> "Windows":
        tasks = _generated(world) if world.trace is None else world.trace
        tasks = tasks.take(np.flatnonzero(tasks.arrival < world.slots))
        site, whereabouts = world.homes(), None
        if world.roaming is not None:
            site[:] = 0
            world, whereabouts = Whereabouts.of(world)
        speedup = world.devices.speedup[tasks.user]
        first, last, chain = tasks.arrival, tasks.arrival, np.arange(len(tasks))
        if world.trace is not None:
            first, last, chain = _queueing(tasks, speedup, world.scenario)
        windows = cls(world, tasks, site[tasks.user], speedup, speedup, first, last - first, chain)
        windows = replace(windows, whereabouts=whereabouts)
        return windows._limited() if world.scenario.limits_uplink else windows

    @property
    def span(self) -> Ints:
        """Slots from the earliest start to the deadline."""
        return np.maximum(self.tasks.deadline - self.first + 1, 0)

    @property
    def alive(self) -> Ints:
        """Slots from the earliest start in which it can have work."""
        everybody = np.arange(len(self.tasks))
        return self.reach(everybody, np.ones_like(everybody)) * (self.tasks.subtasks > 0)

    def take(self, tasks: Ints) -> "Windows":
        names = ("site", "speedup", "least_speedup", "first", "delay", "chain")
        own = {name: getattr(self, name)[tasks] for name in names}
        return replace(self, tasks=self.tasks.take(tasks), **own)

    def site_at(self, task: Ints, slot: Ints) -> Ints:
        """The site whose servers each task can have in its slot."""
        if self.whereabouts is None:
            return self.site[task]
        return self.whereabouts.site[self._place(task, slot)]

    def totals(self, by_site: Floats) -> Floats:
        """Figures of the sites, each moved to where its tasks' values count."""
        if self.whereabouts is None:
            return by_site
        return np.append(by_site.sum(), np.zeros(len(by_site) - 1))

    def reach(self, task: Ints, grants: Ints) -> Ints:
        """How many slots from `first` can hold this many grants.

        The last of them needs work left, after the others and the local work in between.
        """
        alive = self.tasks.subtasks[task] - (grants - 1) * (self.least_speedup[task] - 1)
        in_run = np.minimum(self.span, self.world.slots - self.first)[task]
        return np.maximum(np.minimum(self.delay[task] + alive, in_run), 0)

    def shortfall(self, task: Ints, grants: Ints) -> Ints:
        """The least work that this many grants leave at the deadline; not positive if none."""
        return self.tasks.subtasks[task] - self.span[task] - grants * (self.speedup[task] - 1)

    def links(self, task: Ints, slot: Ints) -> tuple[Floats, Uplinks]:
        """Each task's link in its slot, and what a whole chunk saves on it."""
        world, tasks = self.world, self.tasks
        fades_by_task = world.radio is None and world.scenario.savings == "physical"
        user, moment = tasks.user[task], tasks.arrival[task] if fades_by_task else slot
        where, place = self.whereabouts, self._place(task, slot)
        distance_m = None if where is None else where.distance_m[place].ravel()
        link = true_link(world.devices, world.radio, user.ravel(), moment.ravel(), distance_m)
        saving_mj, rate_bps = link.reshape(2, *task.shape)
        outage, own_mj = np.isnan(saving_mj), tasks.saving_mj[task]
        if where is not None:
            outage |= ~where.served[place]
        saving_mj[outage] = rate_bps[outage] = 0
        links = Uplinks.of(world.devices, rate_bps, user)
        return np.where(np.isnan(own_mj), saving_mj, own_mj), links

    def _place(self, task: Ints, slot: Ints) -> tuple[Ints, Ints]:
        return np.minimum(slot, self.world.slots - 1), self.tasks.user[task]

    def _limited(self) -> "Windows":
        """With the chunks that each task's link can carry while it lives."""
        band_hz = self.world.scenario.band_hz
        check_size(int(self.alive.sum()))
        task, age = spread(self.alive)
        carried = self.links(task, self.first[task] + age)[1].batches(band_hz).subtasks
        most = np.ones_like(self.speedup)
        np.maximum.at(most, task, carried)
        least = np.ones_like(most) if band_hz else most.copy()
        np.minimum.at(least, task[carried > 0], carried[carried > 0])
        return replace(self, speedup=most, least_speedup=least)


def _generated(world: World) -> Trace:
    workload = GeneratedWorkload(world.devices, recording=True)
    for slot in range(world.slots):
        workload.start(slot)
        workload.work(slot, 1)
    return workload.record(world.slots)


def _queueing(tasks: Trace, speedup: Ints, scenario: Scenario) -> tuple[Ints, Ints, Ints]:
    """Each task's earliest start, its latest, and its chain.

    A start never moves forward when an earlier task takes longer, so the quickest and the slowest
    service enclose every policy's.
    """
    quickest, ends = -(-tasks.subtasks // speedup), tasks.deadline + 1
    # No task is lost while it has the slots for all of its work.
    first = _starts(tasks, quickest, ends - (quickest - 1) * scenario.drop_lost)
    overtaking = scenario.queue == "deadline"
    last = _starts(tasks, tasks.duration if overtaking else tasks.subtasks, ends)
    by_user = np.argsort(tasks.user, kind="stable")
    chain = np.empty(len(tasks), np.int64)
    chain[by_user] = np.cumsum((last == tasks.arrival)[by_user]) - 1
    if overtaking:
        return tasks.arrival, np.where(np.bincount(chain)[chain] > 1, ends, tasks.arrival), chain
    return first, last, chain


def _starts(tasks: Trace, busy_slots: Ints, ends: Ints) -> Ints:
    """When each task leaves its user's queue, if each takes this long or is over at its end."""
    free_from: dict[int, int] = {}
    starts = []
    columns = (tasks.user, tasks.arrival, ends, busy_slots)
    for user, arrival, end, busy in zip(*(c.tolist() for c in columns), strict=True):
        start = max(arrival, free_from.get(user, 0))
        starts.append(start)
        if busy:
            free_from[user] = max(start, min(start + busy, end))
    return np.array(starts, np.int64)
