"""Batteries: nothing is spent that is not there, and policies spare a scarce charge."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import ROOT
from user_agent.fleet.fleet import Fleet
from whittle_common.model.randomness import Purpose, uniform
from whittle_common.readers.loading import load_world
from whittle_edge import Scenario, simulate


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    most_j=st.sampled_from([0, 1e-4, 0.01, 0.1]),
    harvest_mj=st.sampled_from([0, 0.01, 2]),
    bandwidth_hz=st.sampled_from([1e3, 1e6]),
)
def test_energy_is_conserved_and_no_charge_goes_negative(seed, most_j, harvest_mj, bandwidth_hz):
    scenario = Scenario(users=20, seed=seed, battery_j=(0, most_j), harvest_mj=harvest_mj)
    world = load_world(scenario.replace(bandwidth_hz=bandwidth_hz))
    fleet, rng, own = Fleet(world), np.random.default_rng(seed), world.devices.columns
    local_mj = 1e-25 * (own["cpu_ghz"] * 1e9) ** 2 * own["cycles_per_bit"] * own["subtask_bits"]
    for slot in range(30):
        before = fleet.view(np.zeros(0))
        charge_mj, left, tau = (
            each.copy() for each in (before.charge_mj, before.subtasks_left, before.slots_left)
        )
        each_mj = (
            own["subtask_bits"] * 10 ** (own["power_dbm"] / 10) / np.maximum(before.rate_bps, 1e-9)
        )
        granted = fleet.able & (rng.random(20) < 0.4)
        fleet.end_slot(granted)
        after = fleet.view(np.zeros(0))
        remaining = after.subtasks_left * (tau > 1)
        remaining[after.last.ended_rows] = after.last.ended_unfinished
        spent_mj = (left - remaining) * np.where(granted, each_mj, local_mj)
        gathered_mj = harvest_mj * -np.log(uniform(world.devices.keys, Purpose.HARVEST, slot))
        expected_mj = np.minimum(charge_mj - spent_mj + gathered_mj, 1000 * own["battery_j"])
        assert (spent_mj <= charge_mj + 1e-9).all()
        assert (after.charge_mj >= 0).all()
        assert after.charge_mj == pytest.approx(expected_mj, abs=1e-9)


def test_a_device_does_what_it_can_pay_for_and_one_without_a_battery_everything():
    tasks = {"user": list("abc"), "arrival": [0] * 3, "duration": [9] * 3, "subtasks": [5] * 3}
    devices = {"user": list("abc"), "battery_j": [0.003, 0.005, None]}
    one_mj_each = {"cpu_ghz": 1, "cycles_per_bit": 1e5, "subtask_bits": 100}
    result = simulate(tasks=tasks, devices=devices, servers=0, **one_mj_each)
    assert result.tasks["unfinished"].tolist() == [2, 0, 0]
    assert result.summary["flat_users"] == 1


@pytest.mark.parametrize("policy", ["whittle", "priced", "finish"])
def test_batteries_that_never_run_low_change_nothing(policy):
    cell = Scenario(users=20, servers=5, slots=40, policy=policy)
    assert simulate(cell, battery_j=1e3).summary == simulate(cell).summary | {"flat_users": 0}


@pytest.mark.parametrize(("policy", "figure"), [("finish", "completed"), ("priced", "reward")])
def test_a_policy_that_heeds_the_battery_beats_its_blind_self(policy, figure):
    cell = Scenario(users=100, servers=30, slots=100, battery_j=(0.01, 0.05))
    blind = f"{ROOT / 'examples' / 'battery_blind.py'}:blind_{policy}"
    heeding, not_heeding = (simulate(cell, policy=name).summary for name in (policy, blind))
    assert heeding[figure] > 1.02 * not_heeding[figure] > 0
