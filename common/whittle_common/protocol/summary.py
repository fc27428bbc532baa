"""The figures by which a run is judged."""

import math
from typing import Any

from whittle_common.protocol.messages import Counters


def saving_rmse_mj(counters: Counters) -> float:
    """The learners' error, over the slots in which a user could bid."""
    return math.sqrt(counters.squared_error / max(counters.estimates, 1))


def outcome_summary(counters: Counters, grants: int) -> dict[str, Any]:
    tasks = int(counters.completed + counters.missed)
    return {
        "tasks": tasks,
        "completed": int(counters.completed),
        "completion_ratio": counters.completed / tasks if tasks else 0.0,
        "reward": counters.discounted_reward,
        "energy_saved_j": counters.energy_saved_mj / 1000,
        "grants": grants,
        "saving_rmse_mj": saving_rmse_mj(counters),
        "undiscounted_reward": counters.reward,
    }
