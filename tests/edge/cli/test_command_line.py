import json
import re

import pytest

import whittle_edge
from tests.support import ROOT, execute, json_of, public_data, rows_of, write
from whittle_edge import InputError, Scenario, load_scenario, simulate
from whittle_edge.results import run_folder

SMALL = ("--users", 9, "--slots", 25)
KEYS = (
    "users servers slots policy learner seed tasks completed completion_ratio reward "
    "energy_saved_j grants saving_rmse_mj undiscounted_reward fairness starved_users "
    "energy_used_j latency_p50_slots latency_p95_slots latency_p99_slots latency_mean_slots"
)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_summary_has_the_contracts_keys_and_the_papers_defaults():
    summary = json_of("simulate")
    assert list(summary) == KEYS.split()
    assert list(summary.values())[:6] == [100, 45, 200, "whittle", "known", 0]


def test_every_public_name_loads():
    assert all(getattr(whittle_edge, name) is not None for name in whittle_edge.__all__)


def test_a_person_gets_a_short_table_with_units():
    done = execute("whittle-edge", "simulate", *SMALL)
    assert re.search(r"Energy saved +[\d.]+ J", done.stdout)
    assert len(done.stdout.splitlines()) < 10
    assert done.stderr == ""


@pytest.mark.slow
def test_run_and_simulate_write_the_same_files_which_repeat_the_run(tmp_path):
    flags = (*SMALL, "--seed", 5, "--policy", "stlw", "--learner", "bayes", "--cpu-ghz", "0.3,0.9")
    summary = json_of("run", *flags, "--out", tmp_path / "live")
    json_of("simulate", *flags, "--out", tmp_path / "simulated")
    assert contents(tmp_path / "live") == contents(tmp_path / "simulated")
    folder = tmp_path / "live"
    assert json.loads((folder / "summary.json").read_text()) == summary | {
        "format_version": 1,
        "version": whittle_edge.__version__,
    }
    grants = [(int(row["slot"]), row["user"]) for row in rows_of(folder / "grants.csv")]
    assert grants == sorted(grants)
    assert sum(row["unfinished"] != "" for row in rows_of(folder / "tasks.csv")) == summary["tasks"]

    assert json_of("simulate", "--config", folder / "scenario.toml") == summary
    tables = ("--devices", folder / "devices.csv", "--tasks", folder / "tasks.csv")
    assert json_of("simulate", *flags[:-2], *tables) == summary


def test_a_run_folder_of_format_1_still_opens_and_repeats():
    folder = ROOT / "tests" / "edge" / "cli" / "stored" / "run-1"
    stored = json.loads((folder / "summary.json").read_text())
    scenario = load_scenario(folder / "scenario.toml")
    for tables in ({}, {"devices": folder / "devices.csv", "tasks": folder / "tasks.csv"}):
        summary = simulate(scenario, **tables).summary
        kept = stored.keys() - {"format_version", "version"}
        assert {key: summary[key] for key in kept} == pytest.approx({k: stored[k] for k in kept})


@pytest.mark.slow
def test_an_earlier_run_is_replaced_only_on_request_and_other_files_never(tmp_path):
    write(tmp_path / "notes.txt", "mine")
    json_of("simulate", *SMALL, "--out", tmp_path)
    before = contents(tmp_path)
    refused = execute("whittle-edge", "simulate", "--out", tmp_path)
    assert (refused.returncode, "--force" in refused.stderr, contents(tmp_path)) == (
        2,
        True,
        before,
    )
    json_of("simulate", "--out", tmp_path, "--force")
    assert contents(tmp_path).keys() == before.keys()
    assert contents(tmp_path)["summary.json"] != before["summary.json"]


def test_a_failure_while_writing_leaves_the_earlier_run_whole(tmp_path, monkeypatch):
    simulate(users=3, slots=5).save(tmp_path)
    before = contents(tmp_path)

    def full_disk(path, columns):
        path.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(run_folder, "write_csv", full_disk)
    with pytest.raises(OSError, match="No space"):
        simulate(users=4, slots=5).save(tmp_path, force=True)
    assert contents(tmp_path) == before


def test_flags_beat_variables_which_beat_the_file(tmp_path):
    config = write(tmp_path / "s.toml", 'users = 5\nservers = 1\nslots = 7\npolicy = "edf"\n')
    env = {"WHITTLE_EDGE_SERVERS": "2", "WHITTLE_EDGE_SLOTS": "8", "WHITTLE_EDGE_POLICY": ""}
    summary = json_of("simulate", "--config", config, "--slots", 9, env=env)
    assert [summary[key] for key in ("users", "servers", "slots", "policy")] == [5, 2, 9, "edf"]


def test_paths_in_a_scenario_file_count_from_its_folder(tmp_path):
    write(tmp_path / "t.csv", "who,arrival,duration,subtasks\n=cmd,0,2,3\n")
    write(tmp_path / "p.py", "def flat(tasks): return 0 * tasks.slack\n")
    text = 'tasks = "t.csv"\npolicy = "p.py:flat"\n[map]\nuser = "who"\n'
    first = simulate(load_scenario(write(tmp_path / "s.toml", text)))
    first.save(tmp_path / "out")
    assert simulate(load_scenario(tmp_path / "out" / "scenario.toml")).summary == first.summary
    assert simulate(tasks=tmp_path / "out" / "tasks.csv").devices["user"].tolist() == ["=cmd"]


@pytest.mark.slow
def test_a_run_on_the_public_map_writes_its_sites_and_its_picture(tmp_path):
    sites = ("--sites", public_data("eua/site-optus-melbCBD.csv"))
    devices = ("--devices", public_data("eua/users-melbcbd-generated.csv"))
    summary = json_of(
        "simulate", *sites, *devices, "--servers", 3, "--slots", 12, "--out", tmp_path
    )
    per_site = rows_of(tmp_path / "sites.csv")
    assert (summary["users"], len(per_site), summary["servers"]) == (816, 125, 375)
    assert sum(int(site["tasks"]) for site in per_site) == summary["tasks"]
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    json_of("simulate", *SMALL, "--out", tmp_path, "--force")
    assert not (tmp_path / "map.png").exists()


@pytest.mark.parametrize("folder", ["gnettrack", "mahimahi"])
def test_every_public_radio_log_runs(folder):
    logs = [path for path in public_data(folder).iterdir() if path.suffix]
    for path in (*logs, public_data(folder)):
        assert simulate(users=10, slots=40, channel=path).summary["grants"] > 0


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("whittle-edge run --users -3", "users must be a whole number (at least 1"),
        ("whittle-edge run --policy whitle", "did you mean 'whittle'? choose from whittle, stlw"),
        ("whittle-edge run --users 2 --processes 3", "processes must be from 1 to 2"),
        ("whittle-edge simulate --tasks absent.csv", "absent.csv"),
        (
            "whittle-edge simulate --config typo.toml",
            "typo.toml: unknown setting 'sevrers'; did you mean 'servers'",
        ),
        ("whittle-edge simulate --out typo.toml/x", "is not a folder"),
        ("whittle-edge simulate --sevrers 3", "--servers"),
        ("bs-server --listen 50051x", "--listen must be HOST:PORT"),
        ("bs-server --pace 0", "pace must be"),
        ("bs-server --pace 1 --handlers absent", "No module named 'absent'"),
        ("user-agent --learner mel", "did you mean 'mle'"),
        ("user-agent --tls-ca absent.pem", "cannot read absent.pem"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(tmp_path, command, complaint):
    write(tmp_path / "typo.toml", "sevrers = 3\n")
    done = execute(*command.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert complaint in done.stderr


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"alpha": "nan"}, "alpha must be a finite number"),
        ({"discount": 1.5}, "at most 1"),
        ({"users": 2.5}, "whole number"),
        ({"penalty": "cubic"}, "choose from step, quadratic"),
        ({"distance_m": "300,100"}, "300 is above 100"),
        ({"users": 10**7, "slots": 10**7}, "user-slots"),
    ],
)
def test_settings_out_of_range_are_refused_in_python_too(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        simulate(Scenario(**settings))


def test_a_scenario_file_from_a_later_release_is_not_misread(tmp_path):
    with pytest.raises(InputError, match="format_version is 2"):
        load_scenario(write(tmp_path / "s.toml", "format_version = 2\n"))


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import whittle_edge.cli", "numpy grpc rich"),
        (
            "import user_agent.cli, user_agent.connection.client, user_agent.fleet.fleet",
            "rich cryptography bs_server",
        ),
        ("from whittle_edge import Agent, handler", "rich click bs_server"),
    ],
)
def test_heavy_libraries_stay_out_of_light_programs(code, absent):
    loaded = execute("python", "-c", f"{code}; import sys; print(*sys.modules)").stdout.split()
    assert "whittle_common.model.scenario" in loaded
    assert not {*absent.split(), "scipy", "matplotlib", "distributed"} & set(loaded)
