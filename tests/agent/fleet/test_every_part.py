"""What holds for each part alike: the figures, the same run live and on a map, and replays."""

import copy

import numpy as np
import pytest

from tests.agent.fleet.replay import replay
from tests.support import write
from whittle_edge import InputError, Scenario, compare, load_scenario, run, simulate
from whittle_edge.gym import COLUMNS, CellEnv
from whittle_edge.simulation import simulator

CELL = Scenario(users=12, servers=4, slots=40)
PARTS = {
    "uplink": {"uplink_limit": True, "slot_seconds": 0.0003},
    "band": {"band_hz": 2e4},
    "equal shares": {"band_hz": 2e4, "band_rule": "equal"},
    "band and uplink": {"band_hz": 2e4, "uplink_limit": True, "slot_seconds": 0.02},
    "batteries": {"battery_j": (0.001, 0.04)},
    "weights": {"devices": {"weight": [0, 0.5, 1, 2, 4, 30] * 2}},
    "drop lost": {"drop_lost": True},
}
EVERYTHING = PARTS["band and uplink"] | {
    "battery_j": (0.001, 0.04),
    "harvest_mj": 0.3,
    "cloud_price_mj": 3,
    "drop_lost": True,
}
PLUGINS = """
from whittle_edge import policy

def own(tasks):
    return tasks.saving_mj + tasks.width_hz / 1e4 + 1 / (1 + tasks.charge_mj)

@policy("at-station", central=True)
def central(tasks):
    return own(tasks)
"""


def assert_same(one, other):
    assert one.summary == other.summary
    for name in ("tasks", "grants", "slots"):
        for column, values in getattr(one, name).items():
            np.testing.assert_array_equal(values, getattr(other, name)[column], err_msg=column)


@pytest.fixture
def town():
    rng = np.random.default_rng(0)
    sites = {
        "latitude": [0, 0.003],
        "longitude": [0, 0],
        "servers": [2, 3],
        "server_ghz": [4, None],
    }
    places = {"latitude": rng.uniform(0, 0.003, 12), "longitude": rng.uniform(0, 0.002, 12)}
    return {"sites": sites, "devices": places | PARTS["weights"]["devices"], "servers": None}


@pytest.mark.parametrize("policy", ["whittle", "edf", "priced", "finish"])
@pytest.mark.parametrize("part", PARTS)
def test_the_figures_follow_from_the_tables(part, policy):
    result = simulate(CELL, policy=policy, **PARTS[part])
    expected = replay(result)
    assert {key: result.summary[key] for key in expected} == pytest.approx(expected, rel=1e-6)
    assert result.summary["reward"] != simulate(CELL, policy=policy).summary["reward"]
    assert result.slots["reward"].sum() == pytest.approx(result.summary["undiscounted_reward"])


@pytest.mark.parametrize(
    ("policy", "learner"),
    [("priced", "known"), pytest.param("finish", "bayes", marks=pytest.mark.slow)],
)
def test_all_parts_together_are_the_same_live_on_a_map(town, policy, learner):
    scenario = CELL.replace(policy=policy, learner=learner, **EVERYTHING, **town)
    simulated = simulate(scenario)
    assert min(simulated.summary[key] for key in ("flat_users", "cloud_batches", "grants")) > 0
    assert_same(simulated, run(scenario, processes=2, per_stream=2))


@pytest.mark.parametrize("name", ["own", "central"])
def test_a_plug_in_sees_the_new_state_live_as_simulated(tmp_path, name):
    scenario = CELL.replace(policy=f"{write(tmp_path / 'mine.py', PLUGINS)}:{name}", **EVERYTHING)
    simulated = simulate(scenario)
    assert len(set(simulated.grants["band_hz"])) > 10
    assert_same(simulated, run(scenario, per_stream=5))


@pytest.mark.parametrize("movement", [None, "waypoint"])
def test_sites_stepped_together_give_what_they_give_apart(town, movement, monkeypatch):
    if movement:
        del town["sites"]["server_ghz"]
        town |= {"movement": movement, "speed_mps": (300, 900)}
    scenario = CELL.replace(policy="priced", **EVERYTHING, **town)
    together = simulate(scenario)
    assert not movement or together.summary["handovers"]
    monkeypatch.setattr(simulator, "can_mix_cells", lambda scenario: False)
    monkeypatch.setattr(simulator, "learns_alike_together", lambda scenario: False)
    assert_same(together, simulate(scenario))


@pytest.mark.slow
def test_users_that_hand_over_take_their_battery_to_the_next_band_live():
    city = {"hex_sites": 3, "movement": "waypoint", "speed_mps": (1000, 2000), "users": 8}
    scenario = CELL.replace(policy="priced", **EVERYTHING, **city)
    simulated = simulate(scenario)
    assert simulated.summary["handovers"]
    assert_same(simulated, run(scenario))


def test_a_column_that_this_file_cannot_use_gets_a_warning(town, caplog):
    town["sites"]["weight"] = [1, 2]
    town["devices"]["server_ghz"] = [3] * 12
    simulate(CELL, **town)
    assert "ignored the column 'weight'" in caplog.text
    assert "ignored the column 'server_ghz'" in caplog.text


def test_a_sites_own_speed_sets_the_batches_of_its_users(town):
    devices = simulate(CELL, **town, cpu_ghz=0.5).devices
    assert set(zip(devices["site"], devices["speedup"], strict=True)) == {
        ("site-0", 8),
        ("site-1", 4),
    }


def test_a_saved_run_repeats_from_its_own_tables(town, tmp_path):
    first = simulate(CELL, policy="priced", **PARTS["band"], **PARTS["batteries"], **town)
    first.save(tmp_path)
    tables = {name: tmp_path / f"{name}.csv" for name in ("devices", "sites", "tasks")}
    again = simulate(load_scenario(tmp_path / "scenario.toml"), battery_j=None, **tables)
    assert again.summary == first.summary


def test_gymnasium_observes_the_new_state_and_earns_what_simulate_does():
    scenario = CELL.replace(policy="priced", **EVERYTHING, **PARTS["weights"])
    env = CellEnv(scenario)
    assert set(env.columns) - set(COLUMNS) >= {"weight", "width_hz", "charge_mj", "cloud_slots"}
    env.reset()
    for slot in range(scenario.slots):
        if slot == 9:
            env = copy.deepcopy(env)
        observation, _, _, _, info = env.step(env.policy_bids())
        assert observation in env.observation_space
    assert info["summary"] == simulate(scenario).summary


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"band_hz": 1e5, "savings": "gaussian"}, "--band-hz needs --savings physical"),
        ({"uplink_limit": True, "savings": "laplace"}, "--uplink-limit needs --savings physical"),
        ({"devices": {"battery_j": [1]}, "savings": "laplace"}, "battery_j needs --savings phys"),
        ({"harvest_mj": 1}, "--harvest-mj needs --battery-j"),
        ({"battery_j": "2,1"}, "2 is above 1"),
        ({"band_hz": 0}, "band_hz must be"),
        ({"cloud_price_mj": -1}, "cloud_price_mj must be"),
    ],
)
def test_settings_that_cannot_hold_are_refused(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        simulate(**settings)


@pytest.mark.parametrize("part", [*PARTS.values(), EVERYTHING], ids=[*PARTS, "everything"])
def test_an_experiment_gives_each_seed_what_simulate_does(part):
    scenario = CELL.replace(policy="priced", slots=15, **part)
    runs = compare(scenario, policies=["priced"], seeds=3, jobs=1).runs
    alone = [simulate(scenario, seed=seed).summary["reward"] for seed in range(3)]
    assert [each["reward"] for each in runs] == alone
