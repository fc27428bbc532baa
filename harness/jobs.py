"""Seeded workloads of real work, and the most of their jobs that any scheduler could finish."""

import random
from typing import NamedTuple

SERVERS = 2


class Job(NamedTuple):
    device: int
    at_s: float
    deadline_s: float
    items: int
    local_s: float
    """An item's time on its device."""
    edge_s: float

    @property
    def need_s(self):
        """The edge's time for the items that the device cannot finish."""
        return max(self.items - int(self.deadline_s / self.local_s), 0) * self.edge_s


def bursts(seed, load, seconds, slowdown=(5, 11), edge_s=0.005):
    """Cameras whose frames hold 0.8 to 3 times what they manage alone, added until they need
    `load` of the edge."""
    rng, jobs, device = random.Random(seed), [], 0
    while sum(job.need_s for job in jobs) < (load - 0.025) * SERVERS * seconds:
        local_s, at_s = edge_s * rng.uniform(*slowdown), rng.uniform(0, 1)
        while at_s < seconds:
            deadline_s = rng.uniform(0.8, 1.6)
            items = int(rng.uniform(0.8, 3) * deadline_s / local_s)
            jobs.append(Job(device, at_s, deadline_s, items, local_s, edge_s))
            at_s += deadline_s + 0.05
        device += 1
    return jobs


def frames(seed, seconds, devices=10, edge_s=0.03):
    """About four frames a second from each, due in 150 ms, that take the device twice that."""
    rng, jobs = random.Random(seed), []
    for device in range(devices):
        at_s = rng.uniform(0, 0.25)
        while at_s < seconds:
            jobs.append(Job(device, at_s, 0.15, 1, 0.3, edge_s))
            at_s += rng.uniform(0.2, 0.3)
    return jobs


def load_of(jobs, seconds):
    return sum(job.need_s for job in jobs) / (SERVERS * seconds)


def bound(jobs):
    """A linear programme: a job's need may be split at will within its window, a part of a job
    counts in proportion, and the edge has M seconds a second."""
    import numpy as np
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    needy = [job for job in jobs if job.need_s]
    if not needy:
        return len(jobs)
    windows = np.array([(job.at_s, job.at_s + job.deadline_s) for job in needy])
    edges = np.unique(windows)
    # A variable is the share of one job that is done between two neighbouring edges.
    pairs = [(j, i) for j, ends in enumerate(edges.searchsorted(windows)) for i in range(*ends)]
    job, interval = np.array(pairs).T
    need_s, columns = np.array([job.need_s for job in needy])[job], np.arange(len(pairs))
    rows = np.concatenate([job, len(needy) + interval])
    matrix = coo_array((np.concatenate([np.ones(len(job)), need_s]), (rows, np.tile(columns, 2))))
    most = np.concatenate([np.ones(len(needy)), SERVERS * np.diff(edges)])[: matrix.shape[0]]
    return len(jobs) - len(needy) - linprog(-np.ones(len(job)), matrix, most).fun
