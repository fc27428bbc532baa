"""Policies, a learner and a prior as users of 0.2.0 wrote them."""

import numpy as np

from whittle_edge import NO_BID, Learner, policy

OPTIONAL = ("weight", "width_hz", "local_mj", "harvest_mj", "cloud_price_mj", "cloud_slots")


def hopeful(tasks):
    return np.where(tasks.slack >= 0, -tasks.slack, NO_BID)


def weighted(tasks, V=1.0):
    return V * tasks.saving_mj + tasks.subtasks_left * (tasks.speedup - 1)


def sees_everything(tasks):
    """Every field of the view moves the bid, so that a change in any of them shows."""
    bids = tasks.saving_mj + tasks.penalty(tasks.subtasks_left) * tasks.discount**tasks.slots_left
    bids = bids + tasks.queued + tasks.cpu_ghz + tasks.servers / 7 + tasks.slot / 100
    bids = bids + tasks.last.granted * 0.3 + tasks.last.completed * 0.5 - tasks.last.missed * 0.7
    bids = bids + np.log1p(np.nan_to_num(tasks.rate_bps)) + sum(tasks.prices[-3:]) / 10
    for name in OPTIONAL:
        if getattr(tasks, name) is not None:
            bids = bids + np.log1p(np.maximum(getattr(tasks, name), 0))
    return bids if tasks.charge_mj is None else bids + 1 / (1 + tasks.charge_mj)


def across_users(tasks):
    """It should have been declared central."""
    return tasks.subtasks_left - tasks.subtasks_left.mean() - tasks.slack


class Patient:
    """Bids the slots since each user's last grant."""

    def __init__(self):
        self.waited = {}

    def __call__(self, tasks):
        for name, granted in zip(tasks.names, tasks.last.granted, strict=True):
            self.waited[name] = 0 if granted else self.waited.get(name, 0) + 1
        return np.array([self.waited[name] for name in tasks.names], float)


@policy("above-average", central=True)
def above_average(tasks):
    load = tasks.subtasks_left / np.maximum(tasks.slots_left, 1)
    return np.where(load >= load.mean(), sees_everything(tasks), NO_BID)


@policy("lottery", central=True)
class Lottery:
    def __init__(self):
        self.random = np.random.default_rng(1)

    def __call__(self, tasks):
        return self.random.random(len(tasks.names))


class Smoothing(Learner):
    def __init__(self, context):
        self.context, self.mean = context, np.array(context.start_mj, float)

    def restart(self, rows):
        self.mean[rows] /= 2

    def observe(self, slot, rows, saving_mj):
        self.mean[rows] += 0.3 * (saving_mj - self.mean[rows])

    def estimate(self, slot):
        return self.mean + self.context.uniform(slot, 0) / 10


def wide_prior(saving_mj):
    return -np.abs(saving_mj - 1) / 3
