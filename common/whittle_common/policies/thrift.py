"""What a battery changes in a plan: local work may stop, and a joule is worth more when scarce."""

from dataclasses import replace

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.tasks import TaskView, affordable, grants_needed

HORIZON_SLOTS = 150
"""A charge that lasts so long is not scarce."""
_PREMIUM = 1.0
_SLOT_WORTH = 0.05


def scarcity(tasks: TaskView) -> Floats:
    """The share of the horizon's local work that charge and harvest would not pay for."""
    assert tasks.charge_mj is not None and tasks.local_mj is not None
    assert tasks.harvest_mj is not None
    per_slot_mj = tasks.charge_mj / HORIZON_SLOTS + tasks.harvest_mj
    return np.maximum(1 - per_slot_mj / tasks.local_mj, 0)


def local_subtasks(tasks: TaskView) -> Floats | None:
    """How many the battery can be expected to pay for until the deadline."""
    if tasks.charge_mj is None or tasks.local_mj is None or tasks.harvest_mj is None:
        return None
    gathered_mj = tasks.harvest_mj * np.maximum(tasks.slots_left - 1, 0)
    return affordable(tasks.charge_mj + gathered_mj, tasks.local_mj).astype(np.float64)


def grants_to_finish(tasks: TaskView) -> Ints:
    """The fewest grants that complete each task; more than `slots_left` if none do."""
    tau, b, k = tasks.slots_left, tasks.subtasks_left, tasks.speedup
    needed = grants_needed(tau, b, k)
    if (paid_for := local_subtasks(tasks)) is None:
        return needed
    return np.minimum(np.maximum(needed, np.ceil((b - paid_for) / k).astype(np.int64)), tau + 1)


def as_felt(tasks: TaskView) -> TaskView:
    """The saving, with a premium on the charge that a grant spares."""
    if tasks.charge_mj is None:
        return tasks
    return replace(tasks, saving_mj=tasks.saving_mj + _PREMIUM * _spared(tasks))


def with_spared_charge(tasks: TaskView, bids: Floats, needed: Ints) -> Floats:
    """Bids that count completed tasks, with what the spared charge will complete later."""
    if tasks.charge_mj is None:
        return bids
    return bids + _SLOT_WORTH * _spared(tasks)


def _spared(tasks: TaskView) -> Floats:
    return scarcity(tasks)
