"""What a battery changes in a bid: local work may stop, and a joule is worth more when scarce."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.tasks import TaskView, affordable, grants_needed

_HORIZON_SLOTS = 150
"""A charge that pays for so many slots of local work is not scarce."""
_WORTH_MJ, _WORTH_TASKS = 1.5, 0.15
"""Of a whole batch's spared charge at its scarcest: to `priced`, and to `finish`."""
_LAST_RESERVE, _RESERVE_FADES = 1.5, 0.8


class _Battery(NamedTuple):
    tasks: TaskView
    charge_mj: Floats
    local_mj: Floats
    harvest_mj: Floats

    @classmethod
    def of(cls, tasks: TaskView) -> "_Battery | None":
        if tasks.charge_mj is None or tasks.local_mj is None or tasks.harvest_mj is None:
            return None
        return cls(tasks, tasks.charge_mj, tasks.local_mj, tasks.harvest_mj)

    @property
    def local_subtasks(self) -> Ints:
        """How many it can be expected to pay for until the deadline."""
        gathered_mj = self.harvest_mj * np.maximum(self.tasks.slots_left - 1, 0)
        return affordable(self.charge_mj + gathered_mj, self.local_mj)

    @property
    def spared(self) -> Floats:
        """From 0 to 1: how scarce the charge is, and how much of a batch a grant takes off it."""
        tasks, per_slot_mj = self.tasks, self.charge_mj / _HORIZON_SLOTS + self.harvest_mj
        scarcity = np.maximum(1 - per_slot_mj / self.local_mj, 0)
        sent = np.minimum(tasks.subtasks_left, tasks.speedup) / tasks.speedup
        saved = np.maximum(tasks.saving_mj, 0) / (tasks.speedup * self.local_mj)
        # A device that is flat would have spent nothing.
        return np.asarray(scarcity * sent * saved * (self.charge_mj >= self.local_mj))

    @property
    def runs_dry(self) -> Bools:
        """Its harvest does not even pay for sending, so once it is empty it can do nothing."""
        return self.harvest_mj < self.tasks.speedup * self.local_mj - self.tasks.saving_mj


def grants_to_finish(tasks: TaskView) -> Ints:
    """The fewest grants that complete each task; more than `slots_left` if none do."""
    tau, b, k = tasks.slots_left, tasks.subtasks_left, tasks.speedup
    needed = grants_needed(tau, b, k)
    if (battery := _Battery.of(tasks)) is None:
        return needed
    return np.minimum(np.maximum(needed, -((battery.local_subtasks - b) // k)), tau + 1)


def with_spared_charge(tasks: TaskView, bids: Floats) -> Floats:
    """Bids that count completed tasks, with what the spared charge will complete later."""
    battery = _Battery.of(tasks)
    return bids if battery is None else bids + _WORTH_TASKS * battery.spared


def as_felt(tasks: TaskView) -> TaskView:
    """With a premium on each saving, for the charge that it spares."""
    if (battery := _Battery.of(tasks)) is None:
        return tasks
    # One of the last local subtasks takes what would have sent dozens of batches.
    slots = battery.charge_mj / battery.local_mj
    reserve = _LAST_RESERVE * _RESERVE_FADES**slots * (slots >= 1) * battery.runs_dry
    premium_mj = _WORTH_MJ * battery.spared + reserve * np.maximum(tasks.saving_mj, 0)
    return replace(tasks, saving_mj=tasks.saving_mj + premium_mj)


def planned_local_subtasks(tasks: TaskView) -> Floats | None:
    """The local work that a plan for reward counts on."""
    if (battery := _Battery.of(tasks)) is None:
        return None
    # Grants cannot make up for local work where each of them only brings the end nearer.
    return np.where(battery.runs_dry, np.inf, battery.local_subtasks)
