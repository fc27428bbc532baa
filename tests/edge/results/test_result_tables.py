"""A run's figures and tables, against sums taken by hand from its tasks and grants."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.support import execute, rows_of, write
from whittle_common.policies.registry import POLICIES
from whittle_edge import InputError, run, simulate

SMALL = {"users": 20, "servers": 5, "slots": 40}
QUEUEING = "user,arrival,duration,subtasks\na,0,9,3\na,1,9,2\nb,1,2,50\nc,2,3,0\nc,8,30,1\n"


def test_fairness_is_jains_index_over_the_users_with_an_ended_task():
    result = simulate(**SMALL, arrival_probability=0.04)
    ended = result.tasks.to_pandas().dropna(subset="unfinished")
    ratios = (ended.unfinished == 0).groupby(ended.user).mean().astype(float)
    assert 0 < len(ratios) < 20
    jain = ratios.sum() ** 2 / (len(ratios) * (ratios**2).sum())
    assert result.summary["fairness"] == pytest.approx(jain)


def test_users_who_complete_nothing_are_counted_and_the_terminal_says_so():
    result = simulate(servers=30)
    tasks = result.tasks.to_pandas()
    starved = 100 - tasks[tasks.unfinished == 0].user.nunique()
    assert result.summary["starved_users"] == starved > 10
    assert (
        f"{starved} users completed no task"
        in execute("whittle-edge", "simulate", "--servers", 30).stdout
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", ["needs-edge", "independent"])
def test_percentiles_are_those_of_the_finished_tasks_with_or_without_a_record(seed, shape):
    settings = SMALL | {"seed": seed, "task_shape": shape, "max_duration": 25}
    result = simulate(**settings)
    latency = result.tasks["finished"] - result.tasks["arrival"] + 1
    expected = np.nanpercentile(latency, [50, 95, 99], method="inverted_cdf")
    assert [result.summary[f"latency_p{p}_slots"] for p in (50, 95, 99)] == expected.tolist()
    assert simulate(**settings, record=False).summary == result.summary


def test_a_tasks_latency_includes_its_wait_in_the_queue(tmp_path):
    result = simulate(tasks=write(tmp_path / "t.csv", QUEUEING), servers=0, slots=10)
    assert result.tasks.cells("finished") == [2, 4, None, 2, 8]
    assert (result.summary["latency_p50_slots"], result.summary["latency_p99_slots"]) == (1, 4)
    np.testing.assert_equal(result.users["mean_latency_slots"], [3.5, np.nan, 1])


def test_users_and_slots_add_up_to_the_summary():
    result = simulate(**SMALL)
    users, slots, summary = result.users, result.slots, result.summary
    for key in ("tasks", "completed", "reward", "energy_saved_j", "grants"):
        assert users[key].sum() == pytest.approx(summary[key])
    assert slots["reward"] @ 0.99 ** slots["slot"] == pytest.approx(summary["reward"])
    assert slots["grants"].sum() == summary["grants"]


def test_the_prices_of_the_table_are_those_that_a_policy_saw(tmp_path):
    code = "seen = []\ndef bid(t):\n    seen.extend(t.prices[-1:])\n    return t.saving_mj\n"
    file = write(tmp_path / "watch.py", code)
    prices = simulate(**SMALL, policy=f"{file}:bid").slots["price"]
    assert POLICIES.find(f"{file}:bid").__globals__["seen"] == prices[:-1].tolist()
    assert prices.any()


def test_a_live_run_has_the_same_tables():
    live, simulated = run(**SMALL, processes=2, per_stream=4), simulate(**SMALL)
    for table in ("users", "slots", "tasks"):
        np.testing.assert_equal(getattr(live, table), getattr(simulated, table))


def test_frames_have_numbers_and_text_with_proper_gaps():
    result = simulate(**SMALL)
    for table in (result.devices, result.tasks, result.grants, result.users, result.slots):
        assert set(table.to_polars().dtypes) <= {pl.String, pl.Int64, pl.Float64}
        numbers = table.to_pandas().drop(columns="user", errors="ignore")
        assert all(map(pd.api.types.is_numeric_dtype, numbers.dtypes))
    open_tasks = np.count_nonzero(result.tasks["arrival"] + result.tasks["duration"] > 40)
    assert result.tasks.to_polars()["unfinished"].null_count() == open_tasks > 0
    assert result.tasks.to_pandas()["finished"].dtype == "Int64"


def test_a_run_without_a_record_says_why_it_has_no_tables():
    with pytest.raises(InputError, match="record=True"):
        _ = simulate(**SMALL, record=False).slots


def test_names_stay_text_in_a_notebook(tmp_path):
    file = write(tmp_path / "t.csv", "user,arrival,duration,subtasks\n<b>a</b>,0,3,2\n")
    result = simulate(tasks=file)
    assert "<td>&lt;b&gt;a&lt;/b&gt;</td>" in result.users._repr_html_()
    assert "<td>1 of 1 tasks (100.0%)</td>" in result._repr_html_()


def test_a_run_in_which_nothing_happens_still_has_its_folder(tmp_path):
    result = simulate(users=2, slots=1, arrival_probability=0)
    assert (result.summary["fairness"], result.summary["latency_p50_slots"]) == (None, None)
    result.save(tmp_path)
    assert [row["completion_ratio"] for row in rows_of(tmp_path / "users.csv")] == ["", ""]


def test_the_files_hold_whole_numbers_and_a_users_own_file_is_never_replaced(tmp_path):
    mine = write(tmp_path / "users.csv", "user,cpu_ghz\na,0.5\n")
    for force in (False, True):
        with pytest.warns(UserWarning, match=r"users\.csv is no run's"):
            simulate(devices=mine, slots=20 + force).save(tmp_path, force=force)
    assert mine.read_text() == "user,cpu_ghz\na,0.5\n"
    assert len(rows_of(tmp_path / "slots.csv")) == 21
    assert "21 slots" in (tmp_path / "report.html").read_text()
    assert "".join(row["finished"] for row in rows_of(tmp_path / "tasks.csv")).isdecimal()


def test_the_report_alone_shows_its_plots_in_a_browser_and_names_stay_text(tmp_path, browser):
    file = write(tmp_path / "<i>.py", "def bid(tasks): return tasks.saving_mj\n")
    result = simulate(**SMALL, policy=f"{file}:bid")
    result.save(tmp_path / "out")
    browser.set_window_size(500, 900)
    browser.get((tmp_path / "out" / "report.html").rename(tmp_path / "alone.html").as_uri())
    widths = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    text = browser.find_element("id", "summary").text
    assert len(widths) == 2 and all(widths)
    assert "<i>.py:bid" in text and f"{result.summary['fairness']:.3f} by Jain" in text
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.body.scrollWidth - innerWidth") <= 0


def test_energy_used_and_mean_latency_agree_with_the_tasks_overall_and_by_user():
    # With no server, each slot of work is one local subtask: lambda U^2 C l joules.
    device = {"cpu_ghz": 0.5, "cycles_per_bit": 2e5, "subtask_bits": 100}
    result = simulate(users=6, servers=0, slots=40, task_shape="independent", **device)
    tasks, users = result.tasks.to_pandas(), result.users.to_pandas().set_index("user")
    worked = np.minimum(tasks.subtasks, np.minimum(tasks.duration, 40 - tasks.arrival))
    used_j = worked.groupby(tasks.user).sum() * 1e-28 * 0.5e9**2 * 2e5 * 100
    latency = (tasks.finished - tasks.arrival + 1).astype(float)
    assert users.energy_used_j.tolist() == pytest.approx(used_j.tolist())
    assert result.summary["energy_used_j"] == pytest.approx(used_j.sum())
    assert result.summary["latency_mean_slots"] == pytest.approx(latency.mean())
    by_user = latency.groupby(tasks.user).mean().tolist()
    assert users.latency_mean_slots.tolist() == pytest.approx(by_user, nan_ok=True)
    assert simulate(**SMALL, savings="gaussian").summary["energy_used_j"] is None


def test_the_clouds_and_batteries_series_reach_the_folder(tmp_path):
    result = simulate(**SMALL, cloud_price_mj=2, battery_j=0.02)
    result.save(tmp_path)
    slots, summary = pd.read_csv(tmp_path / "slots.csv"), result.summary
    assert slots.cloud_batches.sum() == summary["cloud_batches"] > 0
    assert 20 * 0.02 - slots.charge_j.iloc[-1] == pytest.approx(summary["energy_used_j"], abs=1e-4)
    assert 0 < slots.flat_users.max() <= summary["flat_users"]
