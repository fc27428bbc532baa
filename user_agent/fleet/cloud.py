"""A cloud without limit, for users that get no grant and can wait for it."""

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.scenario import Scenario


class Cloud:
    """Its terms for each user, and how much each has bought."""

    def __init__(self, scenario: Scenario, users: int) -> None:
        assert scenario.cloud_price_mj is not None
        self._price_mj, self._delay_slots = scenario.cloud_price_mj, scenario.cloud_delay_slots
        self._batches: Ints = np.zeros(users, np.int64)
        self._going: Bools = np.zeros(users, bool)

    def fields(self, slots_left: Ints, can_send: Bools, lesser_mj: Floats) -> dict[str, Floats]:
        """Of a TaskView. A batch for the cloud saves `lesser_mj` less than a granted one."""
        slots = np.maximum(slots_left - self._delay_slots, 0.0) * can_send
        return {"cloud_price_mj": self._price_mj + lesser_mj, "cloud_slots": slots}

    def take(self, going: Bools) -> Floats:
        """These users send a batch here. Returns each user's fee."""
        self._going = going
        self._batches += going
        return np.where(going, self._price_mj, 0.0)

    def counts(self) -> dict[str, Ints]:
        return {"cloud_batches": self._batches}

    def slot_figures(self) -> dict[str, float]:
        return {"cloud_batches": int(np.count_nonzero(self._going))}
