"""Real stations, and agents that go from one to the next."""

import pytest

from tests.city.places import assert_same_run
from tests.support import write
from whittle_edge import run, simulate

TOWN = {"hex_sites": 3, "movement": "waypoint", "speed_mps": (30, 90), "site_spacing_m": 200}
TOWN |= {"users": 9, "servers": 1, "slots": 25}
CENTRAL = """
from whittle_edge import policy

@policy("all", central=True)
def bid(tasks):
    return tasks.subtasks_left / (1.0 + tasks.subtasks_left.sum()) + len(tasks.names)
"""


@pytest.mark.parametrize(
    "settings",
    [
        {"handover": "priced", "policy": "finish", "learner": "bayes", "max_share": 0.1},
        pytest.param({"policy": "stlw", "handover_ms": 1000}, marks=pytest.mark.slow),
        pytest.param(
            {"handover": "hysteresis", "hex_sites": 7, "users": 40, "policy": "priced"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_run_equals_simulate_grant_for_grant(settings):
    live = run(**TOWN | settings, processes=2)
    assert_same_run(live, simulate(**TOWN | settings))
    assert live.summary["handovers"] > 20


@pytest.mark.slow
def test_a_central_policy_sees_the_same_users_live_and_simulated(tmp_path):
    town = TOWN | {"policy": f"{write(tmp_path / 'all.py', CENTRAL)}:bid", "handover": "priced"}
    assert_same_run(run(**town), simulate(**town))
