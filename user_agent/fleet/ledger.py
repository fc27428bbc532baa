"""Each user's running totals. Kept per user, they add up the same however users are hosted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.devices import Devices
from whittle_common.model.tasks import Penalty, weighted
from whittle_common.protocol.messages import Counters


class Ledger:
    """`totals` has a row per field of Counters and a column per user."""

    def __init__(self, users: int) -> None:
        self.__setstate__({"totals": np.zeros((len(Counters._fields), users))})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The named rows are views of `totals`. Copied one by one, they would part from it."""
        vars(self).update(state)
        self.totals: Floats = state["totals"]
        (
            self._completed,
            self._missed,
            self._reward,
            self._discounted_reward,
            self._energy_saved_mj,
            self._squared_error,
            self._estimates,
        ) = self.totals
        self._scratch = np.empty(self.totals.shape[1])

    def credit(self, saving_mj: Floats, subtasks: Ints, speedup: Ints, discount: float) -> None:
        """A slot's grants: each user's saving, 0 unless granted, and the work that it held."""
        self._reward += saving_mj
        self._discounted_reward += np.multiply(saving_mj, discount, out=self._scratch)
        # The reward takes a whole saving; the energy only the part that there was work for.
        used = np.divide(np.minimum(subtasks, speedup), speedup, out=self._scratch)
        self._energy_saved_mj += np.multiply(used, saving_mj, out=used)

    def charge(self, fee_mj: Floats, discount: float) -> None:
        """What each user pays in a slot. It lowers the reward, but is no energy."""
        self._reward -= fee_mj
        self._discounted_reward -= fee_mj * discount

    def settle(
        self,
        rows: Ints,
        unfinished: Ints,
        penalty: Penalty,
        discount: float,
        task_weights: Floats | None = None,
    ) -> Floats | None:
        """The tasks that ended in a slot. Returns the costs of those that were missed, if any."""
        np.add.at(self._completed, rows, 1.0)
        if not len(missed := unfinished.nonzero()[0]):
            return None
        weights = None if task_weights is None else task_weights[missed]
        rows, cost = rows[missed], weighted(penalty(unfinished[missed]), weights)
        np.subtract.at(self._completed, rows, 1.0)
        np.add.at(self._missed, rows, 1.0)
        np.subtract.at(self._reward, rows, cost)
        np.subtract.at(self._discounted_reward, rows, discount * cost)
        return cost

    def judge(self, error_mj: Floats, counted: Bools) -> None:
        """A slot's estimates; `counted` marks the users that could have used theirs."""
        self._squared_error += error_mj * error_mj * counted
        self._estimates += counted

    def energy_used_mj(self, devices: Devices, subtasks_done: Ints) -> Floats | None:
        """On computing and sending: what the work done would have cost locally, less the savings.

        None where savings are drawn, and so have nothing to do with that cost.
        """
        if devices.scenario.savings != "physical":
            return None
        used_mj: Floats = subtasks_done * devices.local_mj - self._energy_saved_mj
        return np.maximum(used_mj, 0)

    def counters(self, edges: Sequence[int]) -> list[Counters]:
        """The totals of the users from each edge up to the next."""
        sums = np.add.reduceat(self.totals, edges[:-1], axis=1)
        return list(map(Counters._make, sums.T.tolist()))
