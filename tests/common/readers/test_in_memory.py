"""A table in memory gives the result of the same table in a file."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import whittle_edge
from whittle_common.readers.tasks import read_tasks
from whittle_edge import InputError, Scenario, load_scenario, simulate

TABLES = {
    "tasks": "user,arrival,duration,subtasks,saving_mj\n=a,0,4,9,\n-5,1,3,7,1.234\nb,2,5,30,-0.1\n",
    "devices": "user,cpu_ghz,lat,lon\n=a,0.2,48.1,11.5\n-5,,48.101,11.5\nb,1,48.1,11.502\n",
    "sites": "site,latitude,longitude,servers\nnorth,48.102,11.5,1\neast,48.1,11.503,1\n",
    "channel": "time,snr_db\n2024-01-31 10:00:00,20.5\n2024-01-31 10:00:02,-inf\n",
}
LOADERS = {
    "pandas": pd.read_csv,
    "pandas, all text": lambda path: pd.read_csv(path, dtype=str),
    "pandas, nullable": lambda path: pd.read_csv(path).convert_dtypes(),
    "pandas, indexed": lambda path: pd.read_csv(path, index_col=0),
    "polars": lambda path: pl.read_csv(path, try_parse_dates=True),
    "polars, lazy": pl.scan_csv,
    "lists": lambda path: pl.read_csv(path).to_dict(as_series=False),
}


@pytest.fixture
def files(tmp_path):
    for name, text in TABLES.items():
        (tmp_path / f"{name}.csv").write_text(text)
    return {name: tmp_path / f"{name}.csv" for name in TABLES}


@pytest.mark.parametrize("loader", LOADERS)
@pytest.mark.parametrize("decimal", [None, "comma"])
def test_frames_give_the_result_of_their_files(files, loader, decimal):
    frames = {name: LOADERS[loader](path) for name, path in files.items()}
    # Numbers held as text are spelt with a point, whatever the files' mark is.
    result = simulate(**frames, decimal=None if "text" in loader else decimal)
    assert result.summary == simulate(**files).summary
    assert result.summary["tasks"] == 3


def test_a_frames_names_are_tidied_like_a_files():
    frame = pd.DataFrame({"user": ["a", "a ", "'=b"], "arrival": 0, "subtasks": 1})
    assert read_tasks(Scenario(tasks=frame, duration=1)).names == ["=b", "a"]


def test_a_results_own_tables_repeat_its_run():
    first = simulate(users=6, servers=2, slots=30)
    again = simulate(tasks=first.tasks, devices=first.devices, servers=2, slots=30)
    assert again.summary == first.summary


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, dict])
def test_typed_times_keep_their_values(kind):
    start = datetime.datetime(2024, 3, 31, 0, 30, tzinfo=datetime.UTC)
    table = {
        "arrival": [start, start + datetime.timedelta(hours=2)],
        "duration": [datetime.timedelta(days=1, seconds=1.5), datetime.timedelta(seconds=3)],
        "subtasks": np.array([0.3, 0.1], np.float32),
    }
    tasks = read_tasks(Scenario(tasks=kind(table), slot_seconds=1, subtask_size=0.1))
    assert (tasks.arrival.tolist(), tasks.deadline.tolist()) == ([0, 7200], [86401, 7202])
    assert tasks.subtasks.tolist() == [3, 1]


def test_a_scenario_keeps_the_table_as_it_was_and_equals_one_of_an_equal_table(files):
    frame = pd.read_csv(files["tasks"])
    scenario = Scenario(tasks=frame)
    assert scenario == Scenario(tasks=frame.copy()) == pickle.loads(pickle.dumps(scenario))
    frame.loc[0, "subtasks"] = 1000
    assert scenario != Scenario(tasks=frame)
    assert read_tasks(scenario).subtasks.tolist() == [9, 7, 30]
    assert b"pandas" not in pickle.dumps(scenario)


def test_a_run_from_frames_is_saved_with_them_and_repeats(files, tmp_path):
    result = simulate(**{name: pd.read_csv(files[name]) for name in ("tasks", "channel")})
    result.save(tmp_path / "run")
    assert simulate(load_scenario(tmp_path / "run" / "scenario.toml")).summary == result.summary


def test_frames_reach_child_processes(files):
    scenario = Scenario(tasks=pl.read_csv(files["tasks"]), servers=1)
    expected = simulate(tasks=files["tasks"], servers=1).summary
    assert whittle_edge.run(scenario).summary == expected
    comparison = whittle_edge.compare(scenario, policies=["whittle"], seeds=1)
    assert comparison.runs[0]["reward"] == expected["reward"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"arrival": [0, 1], "subtasks": [1]}, r"columns of tasks differ in length: \[1, 2\]"),
        ({"arrival": 0}, "'arrival' must be a column of values"),
        ({"arrival": [0, None], "subtasks": [1, 1]}, "tasks table .* row 3, column arrival"),
        ({"arrival": [], "subtasks": []}, "no rows"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        simulate(tasks=table, duration=1)
