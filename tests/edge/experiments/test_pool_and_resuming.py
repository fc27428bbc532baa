"""Real worker processes: what they return, how they end, and what survives an interruption."""

import json
import os
import signal
import subprocess
import sys

import psutil
import pytest

from tests.support import command_line, gone, wait_for
from whittle_edge import InputError, RunError, Scenario, compare
from whittle_edge.experiments import comparison_folder

SMALL = Scenario(users=8, slots=15)

# Notes each run that starts. From the fourth on, a run waits until the gate's file exists.
GATED = """
import pathlib, time
HERE = pathlib.Path(__file__).parent

def bid(tasks):
    if tasks.slot == 0:
        with (HERE / "starts").open("ab", buffering=0) as starts:
            starts.write(b"x")
            number = starts.tell()
        while number > 3 and not (HERE / "gate").exists():
            time.sleep(0.02)
    return -1.0 * tasks.slots_left
"""


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """Drawing takes longer than everything that these tests are about."""
    monkeypatch.setattr(comparison_folder, "write_plots", lambda *arguments: None)


def size(path):
    return path.stat().st_size if path.exists() else 0


@pytest.fixture
def stalled(tmp_path):
    """A sweep of six runs, with three stored and both workers in the middle of another."""
    (tmp_path / "gated.py").write_text(GATED)
    out, policy = tmp_path / "out", f"{tmp_path / 'gated.py'}:bid"
    flags = ("--users", 8, "--slots", 15, "--seeds", 6, "--jobs", 2, "--out", out)
    command = command_line("whittle-edge", "compare", "--policies", policy, *flags)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # In a process group of its own, as a shell would start it.
    with subprocess.Popen(command, process_group=0, **pipes) as process:
        try:
            wait_for(lambda: size(tmp_path / "starts") == 5)
            wait_for(lambda: (out / "cases.jsonl").read_bytes().count(b"\n") == 3)
            yield process, psutil.Process(process.pid).children(), policy
        finally:
            process.kill()


def test_a_killed_sweep_leaves_no_worker_and_resumes_past_a_torn_line(stalled, tmp_path):
    process, workers, policy = stalled
    with pytest.raises(InputError, match="another experiment is writing"):
        compare(SMALL, policies=policy, seeds=6, out=tmp_path / "out")
    process.kill()
    assert len(workers) == 2
    wait_for(lambda: all(map(gone, workers)))
    with (tmp_path / "out" / "cases.jsonl").open("ab") as journal:
        journal.write(b'{"key": "0123", "outco')
    (tmp_path / "gate").touch()

    resumed = compare(SMALL, policies=policy, seeds=6, jobs=1, out=tmp_path / "out")
    assert (resumed.reused, size(tmp_path / "starts")) == (3, 5 + 3)
    whole = compare(SMALL, policies="edf", seeds=6, jobs=1)
    assert [run["reward"] for run in resumed.runs] == [run["reward"] for run in whole.runs]
    lines = (tmp_path / "out" / "cases.jsonl").read_text().splitlines()
    assert len({json.loads(line)["key"] for line in lines}) == len(lines) == 6


def test_ctrl_c_ends_every_process_without_a_traceback(stalled):
    process, workers, _ = stalled
    os.killpg(process.pid, signal.SIGINT)
    _, errors = process.communicate()
    assert (process.returncode, errors.splitlines()[-1]) == (130, "error: interrupted")
    assert "Traceback" not in errors
    assert all(map(gone, workers))


@pytest.mark.slow
def test_a_worker_that_is_killed_is_replaced(stalled, tmp_path):
    process, workers, _ = stalled
    workers[0].kill()
    (tmp_path / "gate").touch()
    process.communicate()
    assert (process.returncode, size(tmp_path / "starts")) == (0, 6 + 1)


@pytest.mark.parametrize(
    ("body", "error", "message"),
    [
        ("import os; os._exit(7)", RunError, r"died 2 times on mine\.py:bid.* status 7"),
        ("return 1 / 0", InputError, r"mine\.py:bid' raised ZeroDivisionError"),
    ],
)
def test_a_plug_in_that_fails_in_a_worker_is_named(body, error, message, tmp_path):
    (tmp_path / "mine.py").write_text(f"def bid(tasks):\n    {body}\n")
    before = psutil.Process().children()
    with pytest.raises(error, match=message):
        compare(SMALL, policies=f"{tmp_path}/mine.py:bid", seeds=2, jobs=2)
    assert set(psutil.Process().children()) <= set(before)


def test_a_script_without_a_main_guard_gets_the_same_figures_from_the_pool(tmp_path):
    (tmp_path / "script.py").write_text(
        "import json, whittle_edge\n"
        "found = whittle_edge.compare(users=8, slots=15, learners='mle', seeds=3, jobs=2)\n"
        "print(json.dumps(found.summary))\n"
    )
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py"])
    assert json.loads(printed) == compare(SMALL, learners="mle", seeds=3, jobs=1).summary


def test_an_experiment_may_grow_in_its_folder_but_another_needs_force(tmp_path):
    settings = {"jobs": 1, "out": tmp_path}
    compare(SMALL, policies="edf", seeds=2, **settings)
    assert compare(SMALL, policies="edf,lst", seeds=3, **settings).reused == 2
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(InputError, match=r"a different experiment.*--force"):
        compare(SMALL, policies="edf,lst", seeds=3, alpha=1, **settings)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
    assert compare(SMALL, policies="edf", seeds=3, alpha=1, force=True, **settings).reused == 0


def test_files_that_no_experiment_wrote_are_not_replaced(tmp_path):
    (tmp_path / "summary.json").write_text("mine")
    with pytest.raises(InputError, match=r"already holds summary\.json"):
        compare(SMALL, seeds=1, out=tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("edited", "addition"),
    [("tasks.csv", "1,2,9\n"), ("mine.py", "# edited\n"), ("beside_mine.py", "SIGN = 1\n")],
)
def test_a_stored_run_is_not_reused_once_a_file_behind_it_changes(edited, addition, tmp_path):
    (tmp_path / "tasks.csv").write_text("arrival,duration,subtasks\n0,3,5\n")
    (tmp_path / "beside_mine.py").write_text("SIGN = -1\n")
    (tmp_path / "mine.py").write_text(
        "from beside_mine import SIGN\ndef bid(tasks):\n    return SIGN * tasks.slots_left\n"
    )
    scenario = Scenario(tasks=tmp_path / "tasks.csv", policy=f"{tmp_path}/mine.py:bid")
    settings = {"seeds": 1, "out": tmp_path / "out"}
    assert [compare(scenario, **settings).reused for _ in range(2)] == [0, 1]
    with (tmp_path / edited).open("a") as file:
        file.write(addition)
    with pytest.raises(InputError, match="a different experiment"):
        compare(scenario, **settings)
    (tmp_path / "out" / "experiment.json").write_text('{"format_version": 1, "parts": []}')
    assert compare(scenario, **settings).reused == 0


def test_a_stored_run_that_was_altered_runs_again(tmp_path):
    first = compare(SMALL, policies="edf", seeds=2, jobs=1, out=tmp_path)
    journal = tmp_path / "cases.jsonl"
    journal.write_text(journal.read_text().replace('"grants": ', '"grants": 1', 1))
    second = compare(SMALL, policies="edf", seeds=2, jobs=1, out=tmp_path)
    assert (second.reused, second.runs) == (1, first.runs)
