"""What `compare` reports, against single runs and SciPy."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from tests.support import execute
from whittle_common.policies.registry import POLICIES
from whittle_edge import InputError, Scenario, compare, simulate
from whittle_edge.experiments import cases, comparison_folder

SMALL = Scenario(users=12, slots=25)
FLAGS = ("--users", 12, "--slots", 25, "--jobs", 1)


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_means_and_intervals_are_those_of_single_runs_from_the_seed_upwards():
    (row,) = compare(SMALL, policies="edf", learners="mle", seeds=4, seed=7, jobs=1).summary
    runs = [simulate(SMALL, policy="edf", learner="mle", seed=s).summary for s in range(7, 11)]
    for metric in ("completion_ratio", "reward", "energy_saved_j", "saving_rmse_mj"):
        values = [run[metric] for run in runs]
        low, high = stats.t.interval(0.95, 3, np.mean(values), stats.sem(values))
        assert row[metric] == pytest.approx(np.mean(values))
        assert row[f"{metric}_ci"] == pytest.approx((high - low) / 2)


def test_with_nothing_named_every_built_in_policy_is_compared():
    rows = compare(SMALL, seeds=1, jobs=1).summary
    assert {row["policy"] for row in rows} == {
        *("whittle", "stlw", "stlw-feasible", "edf", "lst", "greedy", "priced", "finish")
    }


def test_sweeps_multiply_and_each_case_carries_its_values():
    sweep = {"alpha": [0.5, 5], "power-dbm": "10,15;20,25"}
    rows = compare(SMALL, policies=["lst"], sweep=sweep, seeds=1, jobs=1).summary
    assert [(row["alpha"], row["power_dbm"]) for row in rows] == [
        (0.5, "10,15"),
        (0.5, "20,25"),
        (5, "10,15"),
        (5, "20,25"),
    ]
    alone = simulate(SMALL, policy="lst", alpha=5, power_dbm=(10, 15)).summary
    assert rows[2]["reward"] == alone["reward"]


def test_shares_are_of_the_hindsight_bound_at_the_same_point():
    found = compare(
        SMALL, policy="whittle", sweep={"servers": [4, 8]}, bounds=True, seeds=2, jobs=1
    )
    assert [row["policy"] for row in found.summary] == ["whittle", "hindsight", "relaxed"] * 2
    for whittle, hindsight in (found.summary[:2], found.summary[3:5]):
        assert whittle["reward_share"] == whittle["reward"] / hindsight["reward"] < 1
        assert whittle["completion_share"] == pytest.approx(
            whittle["completion_ratio"] / hindsight["completion_ratio"]
        )


def test_a_negative_bound_has_no_shares():
    found = compare(SMALL, policies="edf", servers=0, bounds=True, seeds=1, jobs=1)
    assert [row["reward_share"] for row in found.summary] == [None] * 3


def test_the_json_of_one_seed_is_strict_and_a_declined_bound_is_explained(tmp_path):
    (tmp_path / "tasks.csv").write_text("arrival,duration,subtasks\n0,3,5\n1,2,4\n")
    flags = ("--tasks", tmp_path / "tasks.csv", "--policy", "whittle", "--seeds", 1, "--bounds")
    done = execute("whittle-edge", "compare", *flags, "--json", *FLAGS)
    whittle, hindsight = json.loads(done.stdout, parse_constant=pytest.fail)
    assert whittle.keys() >= {
        *("policy", "learner", "servers", "completion_ratio", "completion_ratio_ci"),
        *("reward", "reward_ci", "saving_rmse_mj"),
    }
    assert (whittle["reward_ci"], hindsight["policy"]) == (None, "hindsight")
    assert "no relaxed bound: it is the paper's bound, whose model lacks a trace" in done.stderr


@pytest.mark.slow
def test_the_folder_holds_tidy_tables_and_plots_whatever_the_names_hold(tmp_path):
    plugin = tmp_path / r"_$\bad$[red].py"
    plugin.write_text("def bid(tasks):\n    print('noise')\n    return tasks.saving_mj\n")
    out, policies = tmp_path / "out", f"edf,{plugin}:bid"
    flags = ("--policies", policies, "--sweep", "servers=2,4", "--seeds", 3, "--out", out)
    done = execute("whittle-edge", "compare", *flags, *FLAGS)
    assert "[red]" in done.stdout and "noise" not in done.stdout
    runs, summary = read_csv(out / "runs.csv"), read_csv(out / "summary.csv")
    assert [(run["servers"], run["seed"]) for run in runs[:4]] == [
        *(("2", "0"), ("2", "1"), ("2", "2"), ("2", "0"))
    ]
    assert (len(runs), len(summary), summary[1]["policy"]) == (12, 4, f"{plugin}:bid")
    assert float(summary[0]["reward"]) == pytest.approx(
        np.mean([float(run["reward"]) for run in runs[:3]])
    )
    assert json.loads((out / "summary.json").read_text())["format_version"] == 1
    for plot in ("reward", "completion_ratio", "energy_saved_j", "trade-off"):
        assert (out / f"{plot}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{plot}.pdf").read_bytes().startswith(b"%PDF")


def test_a_map_gives_each_site_and_bounds_that_add_up(tmp_path):
    sites, devices = tmp_path / "sites.csv", tmp_path / "devices.csv"
    sites.write_text("site,latitude,longitude\nwest,0,0\neast,0,0.01\nempty,1,1\n")
    places = [f"0.001,{longitude}" for longitude in [0.001] * 5 + [0.009] * 3]
    devices.write_text("\n".join(["latitude,longitude", *places]))
    scenario = Scenario(sites=sites, devices=devices, slots=25, policy="priced")
    found = compare(
        scenario, sweep={"servers": 2}, bounds=True, seeds=1, jobs=1, out=tmp_path / "o"
    )
    priced, hindsight, relaxed = found.summary
    assert (priced["servers"], priced["swept_servers"]) == (6, 2)
    alone = simulate(scenario, servers=2).summary["sites"]
    assert [site["reward"] for site in priced["sites"]] == [site["reward"] for site in alone]
    for own, bound in zip(priced["sites"], hindsight["sites"], strict=True):
        assert own["reward"] <= bound["reward"]
    for bound in (hindsight, relaxed):
        assert bound["reward"] == pytest.approx(sum(site["reward"] for site in bound["sites"]))
    rows = read_csv(tmp_path / "o" / "sites.csv")
    assert [(r["site"], r["users"]) for r in rows] == [
        *(("west", "5"), ("east", "3"), ("empty", "0"))
    ] * 3


def test_a_sweep_reads_its_files_once(tmp_path, monkeypatch):
    (tmp_path / "tasks.csv").write_text("arrival,duration,subtasks\n0,3,5\n")
    reads, read = [], cases.read_inputs
    monkeypatch.setattr(cases, "read_inputs", lambda scenario: reads.append(1) or read(scenario))
    sweep = {"servers": [1, 2]}
    compare(tasks=tmp_path / "tasks.csv", policies="edf,lst", sweep=sweep, seeds=2, jobs=1)
    assert len(reads) == 1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"policies": "edf,whitle"}, "did you mean 'whittle'"),
        ({"policies": "edf,hindsight"}, "use --bounds"),
        ({"policies": " , "}, "at least one"),
        ({"learners": "mle,bays"}, "did you mean 'bayes'"),
        ({"learners": "psbl", "prior": "cauchy"}, "unknown prior"),
        ({"sweep": {"server": [1]}}, "did you mean 'servers'"),
        ({"sweep": {"servers": "3,-1"}}, "servers must be"),
        ({"sweep": {"server_ghz": [2, 0.1]}}, "times as fast"),
        ({"sweep": {"policy": "edf"}, "policies": "lst"}, "both listed and swept"),
        ({"seeds": 0}, "seeds must be"),
        ({"jobs": 0}, "jobs must be"),
    ],
)
def test_a_mistake_is_named_before_any_work_starts(mistake, message, tmp_path):
    with pytest.raises(InputError, match=message):
        compare(SMALL, out=tmp_path / "out", **mistake)
    assert not (tmp_path / "out").exists()


def test_a_malformed_sweep_gets_one_line_and_status_2():
    done = execute("whittle-edge", "compare", "--sweep", "servers")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "NAME=a,b,c" in done.stderr


def test_a_policy_that_only_this_process_knows_runs_here_and_is_never_reused(tmp_path, monkeypatch):
    monkeypatch.setattr(comparison_folder, "write_plots", lambda *arguments: None)
    for sign, twin in ((-1, "edf"), (1, None)):
        monkeypatch.setitem(POLICIES._items, "mine", lambda tasks, s=sign: s * tasks.slots_left)
        mine, edf = compare(SMALL, policies="mine,edf", seeds=2, jobs=2, out=tmp_path).summary
        assert (mine["reward"] == edf["reward"]) == (twin == "edf")


def test_the_help_loads_no_numerical_library():
    code = "import sys, whittle_edge.cli; print({'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
