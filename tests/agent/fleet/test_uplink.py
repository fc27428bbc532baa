"""A grant finishes only what the link can carry."""

import pytest

from tests.support import json_of, write
from whittle_edge import Scenario, load_scenario, simulate

ONE_TASK = Scenario(
    tasks={"arrival": [0], "duration": [1], "subtasks": [10]},
    users=1,
    policy="edf",
    cpu_ghz=0.2,
    subtask_bits=100,
    cycles_per_bit=1e5,
)


def test_a_link_of_one_bit_a_second_completes_nothing_unless_the_limit_is_lifted(tmp_path):
    command = ("simulate", "--channel", write(tmp_path / "log.csv", "time,rate_bps\n0,1\n1,1\n"))
    limited = json_of(*command, "--policy", "edf")
    assert (limited["completed"], limited["grants"]) == (0, 0)
    lifted = json_of(*command, "--policy", "edf", "--no-uplink-limit", "--out", tmp_path / "run")
    assert lifted["completed"] == 2293
    assert load_scenario(tmp_path / "run" / "scenario.toml").uplink_limit is False


@pytest.mark.parametrize(
    ("rate_bps", "slot_seconds", "sent"),
    [(99, None, 0), (100, None, 1), (399, None, 3), (3000, 0.1, 3), (1e8, None, 10)],
)
def test_a_grant_finishes_and_saves_on_what_fits_in_the_slot(rate_bps, slot_seconds, sent):
    summary = simulate(
        ONE_TASK,
        tasks={"arrival": [0], "duration": [slot_seconds or 1], "subtasks": [10]},
        channel={"time": [0, 1], "rate_bps": [rate_bps] * 2},
        slot_seconds=slot_seconds,
        power_dbm=0,
    ).summary
    saved_mj, left = sent * (0.04 - 100 / rate_bps), 10 - max(sent, 1)
    assert summary["grants"] == (sent > 0)
    assert summary["energy_saved_j"] == pytest.approx(saved_mj / 1000)
    assert summary["reward"] == pytest.approx(saved_mj - (5 + 0.1 * left**2) * (left > 0))
