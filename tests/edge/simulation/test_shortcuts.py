"""Skipping idle slots, and running cases side by side, change no figure."""

import random

import pytest

from tests.support import write
from user_agent.fleet.fleet import Fleet
from user_agent.learning import LEARNERS
from whittle_common.model.scenario import Scenario
from whittle_common.policies.builtin import POLICIES
from whittle_common.readers.loading import load_world
from whittle_edge import simulate
from whittle_edge.simulation.side_by_side import simulate_side_by_side
from whittle_edge.simulation.simulator import simulate_world

pytestmark = pytest.mark.filterwarnings("ignore::whittle_common.base.errors.WhittleEdgeWarning")


def scenario_of(seed, folder, traced):
    rng = random.Random(seed)
    draw = rng.randrange
    settings = {
        "policy": sorted(POLICIES.built_in)[seed % len(POLICIES.built_in)],
        "learner": rng.choice(sorted(LEARNERS.built_in)),
        "savings": rng.choice(["physical", "physical", "gaussian"]),
        "max_share": rng.choice([1, 1, 0.1]),
        "drop_lost": rng.random() < 0.3,
        "slots": 30,
    }
    if settings["savings"] == "physical":
        logs = write(folder / "link.csv", "time,rate_bps\n0,3e6\n1,0\n2,9e6\n3,2e7\n4,5e5\n")
        further = [{"band_hz": 1e5}, {"battery_j": (0.01, 0.1)}, {"cloud_price_mj": 1}]
        settings |= rng.choice([{}, {}, {}, {"channel": logs}, *further])
    if traced:
        rows = [
            f"u{draw(4)},{burst + draw(6)},{draw(1, 16)},{draw(25)}\n"
            for burst in (3, 30, 150)
            for _ in range(8)
        ]
        tasks = write(folder / "tasks.csv", "user,arrival,duration,subtasks\n" + "".join(rows))
        settings |= {"tasks": tasks, "queue": rng.choice(["arrival", "deadline"]), "slots": 200}
    if traced and rng.random() < 0.3:
        places = "".join(f"u{n},0,{n / 2000}\n" for n in range(4))
        settings["devices"] = write(folder / "users.csv", "user,latitude,longitude\n" + places)
        settings["sites"] = write(folder / "sites.csv", "latitude,longitude\n0,0\n0,0.0015\n")
    return Scenario(**settings, servers=1, seed=seed)


def everything(result):
    tables = (result.slots, result.grants, result.tasks, result.users)
    return repr([result.summary, *({k: v.tolist() for k, v in t.items()} for t in tables)])


@pytest.mark.parametrize("seed", range(24))
def test_a_run_that_skips_equals_one_that_steps_every_slot(seed, tmp_path, monkeypatch):
    scenario = scenario_of(seed, tmp_path, traced=True)
    skipping = everything(simulate(scenario))
    monkeypatch.setattr(Fleet, "idle_until", lambda fleet: fleet.slot)
    assert skipping == everything(simulate(scenario))


def test_a_long_gap_takes_a_few_steps(tmp_path):
    tasks = write(tmp_path / "tasks.csv", "user,arrival,duration,subtasks\na,0,5,9\na,40000,5,9\n")
    done = []
    result = simulate(tasks=tasks, progress=lambda slots, _: done.append(slots))
    assert (result.summary["tasks"], done[-1]) == (2, 40_005)
    assert len(done) < 15


@pytest.mark.parametrize("seed", range(24))
def test_runs_side_by_side_equal_each_alone(seed, tmp_path):
    scenario = scenario_of(seed, tmp_path, traced=seed % 3 == 0)
    sizes = [(0, 4, 1), (0, 4, 2), (1, 4, 0), (2, 4 if scenario.sites else 13, 3)]
    worlds = [load_world(scenario.replace(seed=s, users=n, servers=m)) for s, n, m in sizes]
    for world, (result, misses) in zip(worlds, simulate_side_by_side(worlds), strict=True):
        alone = simulate_world(world, record=True)
        assert (result.summary, result.latencies) == (alone.summary, alone.latencies)
        tasks = zip(*(alone.tasks[n] for n in ("arrival", "duration", "unfinished")), strict=True)
        missed = [[arrival + duration - 1, left] for arrival, duration, left in tasks if left]
        assert sorted(misses.T.tolist()) == sorted(missed)
