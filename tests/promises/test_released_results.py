"""The release's scenarios give the same results, and its folders open and repeat."""

import contextlib
import json
import shutil

import pytest

from tests.promises.records import STORED, assert_kept, stored
from tests.promises.scenarios import SCENARIOS, SWEEP
from tests.support import ROOT, json_of, rows_of
from whittle_edge import load_scenario, simulate

RUNS = {"plain": ROOT / "tests" / "edge" / "cli" / "stored" / "run-1", "map": STORED / "run-map"}


def summary_of(folder):
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    return {key: summary[key] for key in summary.keys() - {"version", "format_version"}}


def tables_of(folder):
    def parsed(cell):
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(cell)
        return cell

    return {
        path.name: [{key: parsed(cell) for key, cell in row.items()} for row in rows_of(path)]
        for path in folder.glob("*.csv")
    }


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario_gives_the_released_summary(name):
    assert_kept(stored("summaries")[name], simulate(**SCENARIOS[name]).summary)


@pytest.mark.parametrize("kind", RUNS)
def test_a_released_run_folder_repeats_from_its_scenario(tmp_path, kind):
    folder = RUNS[kind]
    json_of("simulate", "--config", folder / "scenario.toml", "--out", tmp_path)
    assert_kept(summary_of(folder), summary_of(tmp_path))
    assert_kept(tables_of(folder), tables_of(tmp_path))


@pytest.mark.parametrize("kind", RUNS)
def test_a_released_run_folder_repeats_from_its_own_tables(kind):
    folder = RUNS[kind]
    tables = {path.stem: path for path in folder.glob("*.csv") if path.stem != "grants"}
    result = simulate(load_scenario(folder / "scenario.toml"), **tables)
    assert_kept(summary_of(folder), result.summary)


@pytest.mark.slow
def test_a_released_sweep_folder_is_continued_without_force_and_gives_the_same_figures(tmp_path):
    folder = STORED / "sweep"
    copy = shutil.copytree(folder, tmp_path / "sweep")
    printed = json_of("compare", "--config", copy / "scenario.toml", *SWEEP, "--out", copy)
    assert_kept(summary_of(folder)["cases"], printed)
    assert_kept(summary_of(folder), summary_of(copy))
    assert_kept(tables_of(folder), tables_of(copy))


def test_a_released_sweep_repeats_without_its_finished_runs():
    folder = STORED / "sweep"
    printed = json_of("compare", "--config", folder / "scenario.toml", *SWEEP)
    assert_kept(summary_of(folder)["cases"], printed)
