"""Cases on a real Dask scheduler and worker processes, all on loopback."""

import socket
import sys

import pytest

from whittle_edge import InputError, RunError, Scenario, compare
from whittle_edge.experiments import cluster

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")

SMALL = Scenario(users=8, slots=15)


def local_cluster(workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )


@pytest.fixture(scope="module")
def address():
    with local_cluster(2) as running:
        yield running.scheduler_address


def test_a_cluster_gives_the_same_figures_and_needs_no_input_file(address, tmp_path):
    tasks, plugin = tmp_path / "tasks.csv", tmp_path / "mine.py"
    tasks.write_text("arrival,duration,subtasks\n" + "0,3,5\n1,4,9\n2,2,3\n" * 5)
    plugin.write_text("def bid(tasks):\n    return tasks.saving_mj\n")
    settings = {"policies": f"priced,{plugin}:bid", "learners": "known,bayes", "bounds": True}
    here = compare(SMALL, tasks=tasks, seeds=3, jobs=1, **settings)

    def remove_the_file(done, total):
        tasks.unlink(missing_ok=True)

    there = compare(SMALL, tasks=tasks, seeds=3, dask=address, progress=remove_the_file, **settings)
    assert there == here


def test_a_worker_with_another_version_of_a_plug_in_refuses(address, tmp_path):
    plugin = tmp_path / "mine.py"
    plugin.write_text("def bid(tasks):\n    return tasks.saving_mj\n")

    def edit(done, total):
        plugin.write_text("def bid(tasks):\n    return -tasks.saving_mj\n")

    with pytest.raises(RunError, match=r"on a Dask worker: the plug-in for mine\.py:bid"):
        compare(SMALL, policies=f"{plugin}:bid", seeds=1, dask=address, progress=edit)


def test_a_worker_that_dies_costs_no_case(address, tmp_path):
    (tmp_path / "fuse").touch()
    (tmp_path / "mine.py").write_text(
        "import contextlib, os, pathlib\n"
        "def bid(tasks):\n"
        "    with contextlib.suppress(FileNotFoundError):\n"
        "        pathlib.Path(__file__).with_name('fuse').unlink()\n"
        "        os._exit(1)\n"
        "    return -1.0 * tasks.slots_left\n"
    )
    mine, edf = compare(SMALL, policies=f"{tmp_path}/mine.py:bid,edf", dask=address).summary
    assert not (tmp_path / "fuse").exists()
    assert mine["reward"] == edf["reward"]


def test_a_scheduler_without_workers_is_reported(monkeypatch):
    monkeypatch.setattr(cluster, "_FIRST_WORKER_PATIENCE_S", 0)
    with local_cluster(0) as empty, pytest.raises(RunError, match="has no workers"):
        compare(SMALL, seeds=1, dask=empty.scheduler_address)


def test_a_scheduler_that_does_not_answer_is_reported(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_PATIENCE_S", 0.3)
    with socket.socket() as reserved, pytest.raises(RunError, match="no Dask scheduler answered"):
        reserved.bind(("127.0.0.1", 0))
        compare(SMALL, seeds=1, dask=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"whittle-edge\[dask\]"):
        compare(SMALL, seeds=1, dask="never-contacted")


@pytest.mark.parametrize("malformed", ["ftp://127.0.0.1:1", "127.0.0.1", "127.0.0.1:x"])
def test_a_malformed_address_is_refused(malformed):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        compare(SMALL, seeds=1, dask=malformed)
