"""Where machines, containers, Pythons and Dask differ."""

import random
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bs_server.workers import machine, pipe
from bs_server.workers.choice import handlers_of, suitable_servers
from bs_server.workers.settings import WorkerSettings
from tests.station.workers.cluster import Cluster
from tests.station.workers.pools import ask, run
from tests.support import until, write
from whittle_common.base.errors import InputError
from whittle_common.work.identity import worker_index

GB = 10**9


@pytest.fixture
def limit(tmp_path, monkeypatch):
    """Puts this process in control groups, on a machine of 32 cores."""
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(32), raising=False)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")

    def limit(membership, files):
        write(machine.MEMBERSHIP, membership)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            write(tmp_path / name, f"{text}\n")

    return limit


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 32),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/pod/box", {"pod/cpu.max": "200000 100000", "pod/box/cpu.max": "max 100000"}, 2),
        ("4:cpu:/docker/a", {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 32),
    ],
)
def test_a_containers_quota_of_cores_is_found(limit, membership, files, cores):
    limit(membership, files)
    assert machine.cores() == cores


@pytest.mark.parametrize(
    ("terms", "servers"),
    [
        ({"handlers": "work"}, 2),
        ({"handlers": "work", "worker_memory_mb": 600}, 4),
        ({"handlers": "work", "worker_memory_mb": 100}, 6),
        ({"handlers": "work", "worker_memory_mb": 9000}, 1),
        ({"handlers": "work", "gpus": [0, 1, 2]}, 3),
        ({"handlers": "work", "dask": "tcp://127.0.0.1:1"}, None),
        ({}, None),
    ],
)
def test_the_default_number_of_workers_suits_the_machine(limit, terms, servers):
    limit("0::/", {"cpu.max": "600000 100000", "memory.max": 3 * GB, "memory.current": 3 * GB - 5})
    assert suitable_servers(WorkerSettings(**terms)) == servers
    assert machine.free_memory_bytes() == 5


def test_larger_models_get_fewer_workers(limit, tmp_path):
    limit("7:memory:/", {"memory/memory.limit_in_bytes": 3 * GB})
    chosen = WorkerSettings(models=write(tmp_path / "net.onnx", ""))
    assert suitable_servers(chosen) == 8
    with (tmp_path / "net.onnx.data").open("w") as weights:
        weights.truncate(250 * 10**6)
    assert suitable_servers(chosen) == 2


def test_mistakes_with_gpus_are_named():
    with pytest.raises(InputError, match="such as 0,1, not cuda:0"):
        WorkerSettings(gpus="cuda:0")
    with pytest.raises(InputError, match="give --handlers or --models too"):
        handlers_of(WorkerSettings(gpus="0"))
    assert worker_index() is None


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.sampled_from([0, 1, 7, pipe.PIECE_BYTES]), max_size=3)), st.integers())
def test_messages_arrive_whole_however_the_socket_cuts_them(messages, seed):
    draw, got, stream = random.Random(seed), [], b""
    sent = [(number, [draw.randbytes(n) for n in sizes]) for number, sizes in enumerate(messages)]
    for message in sent:
        first, rest = pipe.pieces(*message)
        stream += b"".join([first, *(rest or ())])
    parser, at = pipe.Parser(lambda *message: got.append(message)), 0
    while at < len(stream):
        parser.feed(stream[at : (at := at + draw.choice([1, 3, 50, 100_000]))])
    assert got == sent


POOLED = """
import multiprocessing
from whittle_common.work.handlers import handler
from whittle_common.work.identity import worker_index

def square(number):
    return [number**2, worker_index()]

@handler("it")
def it(method):
    with multiprocessing.get_context(method).Pool(1) as pool:
        return pool.apply_async(square, [3]).get(30)
"""


async def test_a_handlers_file_can_use_a_process_pool_that_imports_it_by_name(started, tmp_path):
    """`forkserver` is the default from Python 3.14, and `spawn` on macOS."""
    pool = await started(None, module=write(tmp_path / "my-work.py", POOLED))
    for method in ("forkserver", "spawn"):
        assert (await ask(pool, "it", method))[0] == [9, 0]


async def test_a_file_with_the_name_of_a_library_is_still_the_one_loaded(
    started, offered, tmp_path
):
    await started(None, module=write(tmp_path / "code.py", POOLED))
    assert list(offered) == ["it"]


async def test_windows_is_told_where_workers_can_run(make, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(InputError, match="on Windows use WSL or a container"):
        await make(None).start()


@pytest.mark.slow
async def test_dask_neither_retires_our_workers_nor_slows_their_allocator(
    started, processes, monkeypatch
):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    cluster = Cluster(processes, workers=2)
    pool = await started(cluster.address)
    assert (await run(pool, b"MALLOC_TRIM_THRESHOLD_", handler="whoami")).results == [b"0:None"]

    from distributed import Client

    def verdict(dask_scheduler):
        return len(dask_scheduler.workers_to_close()), dask_scheduler.check_idle() is not None

    with Client(cluster.address, set_as_default=False) as client:
        # One of the two may be retired, the cluster is not idle, and its threads are still free.
        await until(lambda: client.run_on_scheduler(verdict) == (1, False))
        for address in client.nthreads():
            assert client.submit(abs, -1, workers=[address], pure=False).result(30) == 1
        await pool.stop()
        await until(lambda: client.run_on_scheduler(verdict) == (2, True))
