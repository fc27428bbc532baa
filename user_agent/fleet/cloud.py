"""A cloud without limit, for users that get no grant and can wait for it."""

import numpy as np

from user_agent.fleet.sending import Quote, Sender
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import TaskView
from whittle_common.policies.builtin import index_above_price
from whittle_common.policies.registry import CloudRule


class Cloud:
    def __init__(self, scenario: Scenario, users: int) -> None:
        assert scenario.cloud_price_mj is not None
        self.price_mj, self._delay_slots = scenario.cloud_price_mj, scenario.cloud_delay_slots
        self.batches: Ints = np.zeros(users, np.int64)

    def view(
        self, slots_left: Ints, believed_mj: Floats, quote: Quote, sender: Sender
    ) -> dict[str, Floats]:
        """Fields of a TaskView."""
        batches = sender.batches()
        # Only on a shared band does a batch for the cloud save other than a granted one.
        price_mj = self.price_mj + (quote.saving_mj - batches.saving_mj(believed_mj))
        slots = np.maximum(slots_left - self._delay_slots, 0.0) * (batches.subtasks > 0)
        return {"cloud_price_mj": price_mj, "cloud_slots": slots}

    def take(self, tasks: TaskView, rule: CloudRule | None, ungranted: Bools) -> Bools:
        """Which of these users send their batch here."""
        with np.errstate(all="ignore"):
            going = ungranted & tasks.can_use_cloud & (rule or index_above_price)(tasks)
        self.batches += going
        return going
