"""The releases' scenarios give the same results, and their folders open and repeat."""

import contextlib
import json
import shutil

import pytest

from tests.promises.records import STORED, assert_kept, recorded, stored
from tests.promises.scenarios import EXPERIMENTS, RUNS, SCENARIOS
from tests.support import json_of, rows_of
from whittle_edge import load_scenario, simulate

INPUT_TABLES = ("tasks", "devices", "sites")


def summary_of(folder):
    (file,) = (path for path in folder.glob("*.json") if path.stem in ("summary", "claims"))
    summary = json.loads(file.read_text(encoding="utf-8"))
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
        if not path.name.startswith("input-")
    }


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario_gives_the_released_summary(name):
    summary = simulate(**SCENARIOS[name]).summary
    for version, record in recorded(["summaries"]):
        assert_kept(stored(version, record)[name], summary)


@pytest.mark.parametrize(("version", "name"), recorded(RUNS))
def test_a_released_run_folder_repeats_from_its_scenario(tmp_path, version, name):
    folder = STORED / version / name
    simulate(load_scenario(folder / "scenario.toml")).save(tmp_path)
    assert_kept(summary_of(folder), summary_of(tmp_path))
    assert_kept(tables_of(folder), tables_of(tmp_path))


@pytest.mark.parametrize(("version", "name"), recorded(["run-map", "run-in-memory"]))
def test_a_released_run_folder_repeats_from_its_own_tables(version, name):
    folder = STORED / version / name
    tables = {path.stem: path for path in folder.glob("*.csv") if path.stem in INPUT_TABLES}
    result = simulate(load_scenario(folder / "scenario.toml"), **tables)
    assert_kept(summary_of(folder), result.summary)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), recorded(EXPERIMENTS))
def test_a_released_experiment_is_continued_without_force_to_the_same_figures(
    tmp_path, version, name
):
    folder = STORED / version / name
    copy = shutil.copytree(folder, tmp_path / name)
    json_of(*EXPERIMENTS[name][0], "--config", folder / "scenario.toml", "--out", copy)
    assert_kept(summary_of(folder), summary_of(copy))
    assert_kept(tables_of(folder), tables_of(copy))


@pytest.mark.parametrize(("version", "name"), recorded(["sweep"]))
def test_a_released_sweep_repeats_without_its_finished_runs(version, name):
    folder = STORED / version / name
    printed = json_of(*EXPERIMENTS[name][0], "--config", folder / "scenario.toml")
    assert_kept(summary_of(folder)["cases"], printed)
