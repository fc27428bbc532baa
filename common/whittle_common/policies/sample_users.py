"""Made-up users, on whom a policy can be tried outside any run."""

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import Penalty, TaskView
from whittle_common.policies import states
from whittle_common.policies.calling import caller_of

USERS = 24
_SERVERS, _SLOTS = 4, 8


def bids_for(scenario: Scenario, rows: Ints) -> Floats:
    """A row per slot of what the policy bids for some of them, if it sees no others."""
    caller = caller_of(scenario)
    views = (_view(scenario, slot, rows) for slot in range(_SLOTS))
    return np.array([np.where(v.subtasks_left > 0, caller.all_bids(v), 0) for v in views])


def _view(scenario: Scenario, slot: int, rows: Ints) -> TaskView:
    draws = np.random.default_rng(slot).random((8, USERS))[:, rows]
    speed = np.random.default_rng(_SLOTS).integers(2, 11, USERS)[rows]
    busy = draws[0] < 0.85
    state = {
        "slots_left": np.ceil(scenario.max_duration * draws[1]) * busy,
        "subtasks_left": np.ceil(scenario.max_subtasks * draws[2]) * busy,
        "speedup": speed,
        "queued": np.floor(1.2 * draws[3]) * busy,
        "saving_mj": 12 * draws[4] - 1,
        "granted": draws[5] < 0.3,
        "completed": draws[6] < 0.1,
        "missed": draws[6] > 0.9,
        "rate_bps": 1e6 * (1 + 5 * draws[7]),
        "cpu_ghz": 2 / speed,
    }
    return states.view_of(
        state,
        slot=slot,
        names=[f"user-{row}" for row in rows],
        penalty=Penalty.named(scenario.penalty, scenario.alpha),
        discount=scenario.discount,
        prices=np.linspace(4, 6, slot),
        servers=_SERVERS,
    )
