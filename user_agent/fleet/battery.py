"""Each device's charge: what it can pay for, and what it gathers."""

from functools import partial

import numpy as np

from user_agent.fleet.lookahead import Lookahead
from whittle_common.base.arrays import Bools, Floats, Ints, Keys
from whittle_common.model.devices import Devices
from whittle_common.model.randomness import Purpose, uniform
from whittle_common.model.tasks import affordable
from whittle_common.model.uplink import Batches


def _harvest_draws(keys: Keys, rows: Ints, slot: int | Ints) -> Floats:
    """Exponential draws with mean 1."""
    return -np.log(uniform(keys[rows], Purpose.HARVEST, slot))


class Batteries:
    """They start full. A device without one has an endless charge."""

    def __init__(self, devices: Devices) -> None:
        capacity_j = devices.columns["battery_j"]
        self.capacity_mj: Floats = np.where(np.isnan(capacity_j), np.inf, 1000 * capacity_j)
        self.charge_mj: Floats = self.capacity_mj
        self._went_flat: Bools = np.zeros(len(devices), bool)
        self._flat = self._went_flat.copy()
        self._local_mj = devices.local_mj
        self._harvest_mj = devices.scenario.harvest_mj
        self._everybody = np.arange(len(devices))
        self._harvest_draws = Lookahead(len(devices), partial(_harvest_draws, devices.keys))

    def fields(self) -> dict[str, Floats]:
        """Of a TaskView."""
        harvest_mj = np.full(len(self.charge_mj), self._harvest_mj)
        return {"charge_mj": self.charge_mj, "local_mj": self._local_mj, "harvest_mj": harvest_mj}

    def limit(self, batches: Batches, subtasks_left: Ints) -> Batches:
        """Cut the batches whose work there is no charge to send."""
        most = affordable(self.charge_mj, batches.subtask_mj)
        return batches.at_most(np.where(most >= np.maximum(subtasks_left, 1), batches.whole, most))

    def pay(self, slot: int, batches: Batches, sending: Bools, subtasks_left: Ints) -> Bools:
        """Pay for a slot's work, then harvest. Returns who could not pay, and so did nothing."""
        local = ~sending & (subtasks_left > 0)
        flat: Bools = local & (affordable(self.charge_mj, self._local_mj) == 0)
        self._went_flat |= flat
        self._flat = flat
        sent_mj = np.minimum(batches.subtasks, subtasks_left) * batches.subtask_mj
        spent_mj = np.where(sending, sent_mj, self._local_mj * (local & ~flat))
        self.charge_mj = np.maximum(self.charge_mj - spent_mj, 0)
        if self._harvest_mj:
            gathered_mj = self._harvest_mj * self._harvest_draws(self._everybody, slot)
            self.charge_mj = np.minimum(self.charge_mj + gathered_mj, self.capacity_mj)
        return flat

    def counts(self) -> dict[str, Ints]:
        return {"flat_users": self._went_flat.astype(np.int64)}

    def slot_figures(self) -> dict[str, float]:
        charge_uj = np.rint(1000 * self.charge_mj[self.capacity_mj < np.inf]).sum()
        return {"flat_users": int(np.count_nonzero(self._flat)), "charge_uj": float(charge_uj)}
