"""A setting that was given either changes a result, or is named in a warning."""

import dataclasses
import warnings

import pytest

from tests.edge.options import CELL, NAMES, OPTIONS, TRACE
from tests.support import execute, write
from whittle_common.model.file_settings import FileSettings
from whittle_edge import InputError, Scenario, compare, load_scenario, simulate
from whittle_edge.gym import CellEnv

OTHER = {
    **{"users": 11, "servers": 3, "slots": 15, "seed": 2, "policy": "edf", "learner": "bayes"},
    **{"alpha": 50, "penalty": "quadratic", "discount": 0.5, "max_share": 0.04},
    **{"arrival_probability": 0.2, "max_duration": 4, "max_subtasks": 7},
    **{"task_shape": "independent", "arrivals": lambda users: 0.3},
    **{"cpu_ghz": 0.1, "server_ghz": 5, "cycles_per_bit": 7e5, "subtask_bits": 333},
    **{"capacitance": 3e-28, "power_dbm": (5, 6), "distance_m": (400, 900), "bandwidth_hz": 4e4},
    **{"noise_dbm_hz": -160, "path_gain_db": -55, "reference_distance_m": 0.5},
    **{"path_loss_exponent": 2, "savings": "laplace", "coherence": 2, "noise_variance": (4, 9)},
    **{"prior": "gaussian", "chain_steps": 2, "hex_sites": 2, "site_spacing_m": 200},
    **{"movement": "waypoint", "speed_mps": (300, 400), "handover": "hysteresis"},
    **{"hysteresis_db": 40, "trigger_ms": 9000, "handover_ms": 5000, "slot_seconds": 0.001},
    **{"uplink_limit": True, "band_hz": 5e4, "band_rule": "equal", "battery_j": (0.001, 0.002)},
    **{"harvest_mj": 3, "cloud_price_mj": 0.5, "cloud_delay_slots": 6, "queue": "deadline"},
    **{"drop_lost": True, "duration": 2, "subtask_size": 3},
}
BASES = OPTIONS | {
    "plain": {},
    "sampling learner": {"learner": "psbl"},
    "tracking a trace": {"learner": "tracking", "tasks": TRACE},
    "rates": {"channel": {"time": range(3), "rate_bps": [1e6, 3e3, 5e5]}},
    "whole devices": {
        "devices": {"cpu_ghz": [0.4] * 8, "power_dbm": [20] * 8, "distance_m": [90] * 8}
    },
    "own savings": {"tasks": TRACE | {"saving_mj": [3, 1, 8] * 16}},
}
# These act only when something happens that a small run may lack: a link too slow for a chunk,
# a task that is lost.
BY_CHANCE = {"uplink_limit", "slot_seconds", "drop_lost"}


def outcome(settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        summary = simulate(record=False, **settings).summary
    said = [str(each.message).split()[0] for each in caught if "no effect" in str(each.message)]
    if summary.get("sites"):
        summary["sites"] = [site["reward"] for site in summary["sites"]]
    return {key: summary[key] for key in summary if key not in ("users", "seed")}, said


def test_the_property_covers_every_setting_but_those_that_say_how_to_read_a_file():
    reading = {field.name for field in dataclasses.fields(FileSettings)}
    assert {field.name for field in dataclasses.fields(Scenario)} - reading - {*OTHER} == {"params"}


@pytest.mark.parametrize(
    "base",
    [pytest.param(b, marks=[pytest.mark.slow] * (b not in ("plain", "trace"))) for b in BASES],
)
def test_a_setting_either_changes_a_result_or_draws_the_warning(base):
    settings, wrong = CELL | BASES[base], []
    before, _ = outcome(settings)
    for name, value in OTHER.items():
        try:
            after, said = outcome(settings | {name: value})
        except InputError:
            continue
        warned, changed = f"--{name.replace('_', '-')}" in said, after != before
        # Where it replaces the base's own value, losing that is a change.
        replaces = name in BASES[base] and (warned or settings[name] == value)
        excused = replaces or (name in BY_CHANCE and not changed)
        if warned == changed and not excused:
            wrong.append((name, "changes and warns" if changed else "is ignored in silence"))
    assert wrong == []


@pytest.mark.filterwarnings("error")
def test_a_default_counts_as_given_only_if_it_is_named(tmp_path):
    simulate(**CELL).save(tmp_path / "run")
    simulate(load_scenario(tmp_path / "run" / "scenario.toml"))
    for start in (simulate, CellEnv):
        with pytest.warns(UserWarning, match="--band-rule has no effect without --band-hz"):
            start(**CELL, band_rule="priced")
    with pytest.warns(UserWarning, match="--speed-mps has no effect without --movement waypoint"):
        simulate(load_scenario(write(tmp_path / "mine.toml", "speed_mps = [3, 4]\nslots = 2")))


@pytest.mark.filterwarnings("error")
def test_a_sweep_warns_only_of_what_all_of_its_runs_ignore():
    few = {"policies": "edf", "seeds": 1, "jobs": 1, "slots": 5}
    compare(**few, band_rule="equal", sweep={"band_hz": [None, 1e6]})
    compare(**few, chain_steps=3, learners="known,psbl")
    with pytest.warns(UserWarning, match="--users has no effect .* --tasks names its users"):
        compare(**few, tasks=TRACE, sweep={"users": [len(NAMES), 20]})
    with pytest.warns(UserWarning, match="--cloud-delay-slots has no effect") as caught:
        compare(**few, sweep={"cloud_delay_slots": [1, 2, 3]})
    assert len(caught) == 1


@pytest.mark.parametrize(
    "command",
    [
        "simulate",
        pytest.param("run", marks=pytest.mark.slow),
        pytest.param("compare", marks=pytest.mark.slow),
    ],
)
def test_a_command_names_an_ignored_flag_in_one_line(command):
    flags = ("--users", 4, "--slots", 3, "--policy", "edf", "--band-rule", "priced")
    done = execute("whittle-edge", command, *flags)
    assert done.stderr == "warning: --band-rule has no effect without --band-hz\n"
