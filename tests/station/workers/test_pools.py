"""Both pools of edge workers, with real processes and a real Dask cluster on loopback."""

import asyncio
import contextlib
import itertools
import random

import psutil
import pytest

from bs_server.workers import pool as pool_module
from tests.station.workers.cluster import Cluster
from tests.station.workers.mischief import noted
from tests.station.workers.pools import UNRULY, complaints, run
from tests.support import PATIENCE_S, ROOT, free_port, have_ended, until, wait_for
from whittle_common.base.errors import InputError, RunError
from whittle_common.work.batches import Job, Loss

slow = pytest.mark.slow


async def test_handlers_are_built_once_in_each_worker_which_end_with_the_pool(
    started, address, folder
):
    pool = await started(address, 2)
    built = noted(folder, "set-ups")
    assert pool.ready == len(set(built)) == 2
    for _ in range(3):
        outcomes = await asyncio.gather(run(pool, b"", b"chatter"), run(pool, b""))
        assert {int(pid) for outcome in outcomes for pid in outcome.results} == set(built)
    assert noted(folder, "set-ups") == built and len(noted(folder, "calls")) == 9
    await pool.stop()
    assert have_ended(built) and pool.replaced == 0


async def test_batches_of_every_size_arrive_whole(started, address):
    pool, draw = await started(address), random.Random(1).randbytes
    piece = 256 * 1024
    for sizes in ([], [0], [piece], [piece + 1], [0, piece, 0, 5], [40] * 10_000, [32_000_000]):
        items = [draw(size) for size in sizes]
        outcome = await run(pool, *items, handler="reverse")
        assert outcome.results == [item[::-1] for item in items]
        assert {type(result) for result in outcome.results} <= {bytes}


async def test_the_loop_turns_while_a_large_item_travels(started):
    # It is kept: its untouched pages, once freed, would be cleared for the result, and so count.
    item = bytes(32_000_000)
    outcome, turns = run(await started(None), item, handler="reverse"), []
    me = psutil.Process()
    while not outcome.done():
        turns.append(me.memory_info().rss)
        await asyncio.sleep(0)
    # A copy of the whole in one turn would show as that much more memory.
    assert max(after - before for before, after in itertools.pairwise(turns)) < 8e6


async def test_whatever_a_handler_raises_is_an_error_and_costs_no_worker(started, address, caplog):
    pool = await started(address)
    for how, error in [
        (b"raise", "ValueError: short of"),
        (b"panic", "Panic: index out of bounds"),
        (b"sys.exit", "SystemExit: 3"),
    ]:
        outcome = await run(pool, b"", how, b"")
        assert len(outcome.results) == 1 and error in outcome.error
    assert "unknown handler 'obay'" in (await run(pool, b"", handler="obay")).error
    assert (pool.ready, pool.replaced) == (1, 0)
    first, second = complaints(caplog)
    assert "MemoryError (unruly.py, line" in first and "'obay'" in second


@pytest.mark.parametrize(
    ("how", "loss", "cause"),
    [
        (b"os._exit", Loss.CRASHED, "exited with status 3"),
        (b"segfault", Loss.CRASHED, "Segmentation fault"),
        (b"fork and die", Loss.CRASHED, "exited with status 3"),
        (b"garble", Loss.CRASHED, "UnpicklingError"),
        (b"run out of memory", Loss.CRASHED, "it raised MemoryError (unruly.py, line"),
        (b"hang", Loss.TIMED_OUT, "--handler-timeout 2"),
        pytest.param(b"hang with the lock", Loss.TIMED_OUT, "--handler-timeout 2", marks=slow),
    ],
)
async def test_a_lost_worker_is_logged_once_and_replaced_but_not_ready_before_its_set_up(
    started, address, folder, caplog, how, loss, cause
):
    pool = await started(address, timeout_s=2 if loss is Loss.TIMED_OUT else PATIENCE_S)
    changes = []
    await asyncio.sleep(0)
    pool.on_change = lambda: changes.append(pool.ready)
    (folder / "slow set-up").touch()
    assert await run(pool, how) is loss
    assert have_ended(noted(folder, "calls")) and (pool.ready, pool.replaced) == (0, 1)
    await until(lambda: len(noted(folder, "set-ups")) == 2)
    assert pool.ready == 0
    (folder / "slow set-up").unlink()
    await until(lambda: changes == [0, 1] and have_ended(noted(folder, "children")))
    assert int((await run(pool, b"")).results[0]) == noted(folder, "set-ups")[1]
    (line,) = complaints(caplog)
    assert "'obey'" in line and cause in line
    assert len(noted(folder, "calls")) == 2


async def test_a_worker_knows_whether_a_failed_call_was_shared(started, address):
    pool = await started(address)
    for is_shared, results in [(False, [b"1"]), (True, [])]:
        job = Job("numbers", [b"1", b"x"], PATIENCE_S, encoded=False, is_shared=is_shared)
        pool.run(job, (outcome := asyncio.Future()).set_result)
        assert (await outcome).results == results


async def test_a_crash_spares_the_batch_beside_it(started, address, folder):
    pool = await started(address, 2)
    (folder / "gate").touch()
    beside = run(pool, b"wait")
    assert await run(pool, b"segfault") is Loss.CRASHED
    (folder / "gate").unlink()
    assert len((await beside).results) == 1


async def test_a_long_batch_of_healthy_items_is_not_taken_for_a_hang(started, address):
    pool = await started(address, timeout_s=3)
    assert 1 <= len((await run(pool, *[b"nap"] * 100)).results) <= 30


async def test_a_worker_killed_while_idle_is_replaced(started, address, folder, caplog):
    pool = await started(address)
    psutil.Process(noted(folder, "set-ups")[0]).kill()
    await until(lambda: pool.replaced == pool.ready == 1)
    assert (await run(pool, b"")).error is None
    assert ["while idle" in line for line in complaints(caplog)] == [True]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("broken set-up", "setting up the handler 'obey' raised FileNotFoundError: weights.onnx"),
        ("fatal set-up", "died while setting up the handler 'obey': it exited with status 7"),
        pytest.param("slow set-up", "setting up the handler 'obey' took more than 5 s", marks=slow),
    ],
)
async def test_a_set_up_that_fails_stops_the_start(
    make, address, folder, monkeypatch, fault, message
):
    if fault == "slow set-up":
        monkeypatch.setattr(pool_module, "SET_UP_S", 5)
    (folder / fault).touch()
    with pytest.raises((InputError, RunError), match=message):
        await make(address, 2, timeout_s=1).start()
    await until(lambda: have_ended(noted(folder, "set-ups")))


async def test_a_missing_module_stops_the_start(make, address):
    with pytest.raises((InputError, RunError), match="No module named 'nowhere'"):
        await make(address, module="nowhere").start()


async def test_a_set_up_that_fails_later_is_tried_ever_more_rarely(
    started, address, folder, caplog, monkeypatch
):
    monkeypatch.setattr(pool_module, "_FIRST_PAUSE_S", 0.1)
    pool = await started(address)
    (folder / "broken set-up").touch()
    await run(pool, b"os._exit")
    await until(lambda: len(complaints(caplog)) >= 4)
    assert pool.ready == 0
    for line, pause in zip(complaints(caplog)[1:], ["0.1", "0.2", "0.4"], strict=False):
        assert "weights.onnx" in line and line.endswith(f"; next try in {pause} s")
    (folder / "broken set-up").unlink()
    await until(lambda: pool.ready == 1)
    assert pool.replaced == 1


async def test_resizing_lets_running_batches_finish(started, address, folder):
    pool = await started(address)
    pool.resize(2)
    await until(lambda: pool.ready == 2)
    (folder / "gate").touch()
    running = [run(pool, b"wait"), run(pool, b"wait")]
    pool.resize(1)
    assert pool.ready == 1
    (folder / "gate").unlink()
    pids = [int(outcome.results[0]) for outcome in await asyncio.gather(*running)]
    await until(lambda: sum(have_ended([pid]) for pid in pids) == 1)
    assert int((await run(pool, b"")).results[0]) in pids
    pool.resize(0)
    assert pool.ready == 0
    await until(lambda: have_ended(pids))
    pool.resize(1)
    await until(lambda: pool.ready == 1)
    assert pool.replaced == 0


async def test_far_more_workers_than_cores_are_warned_of(started, caplog, monkeypatch):
    monkeypatch.setattr("bs_server.workers.machine.cores", lambda: 1)
    await started(None, 3)
    assert complaints(caplog)[0].startswith("starting 3 workers on 1 cores")


async def test_too_many_local_workers_are_refused(make):
    with pytest.raises(InputError, match="at most 256"):
        await make(None, 257).start()
    with pytest.raises(InputError, match="at most 256"):
        make(None).resize(257)


STATION = """
import asyncio, sys
from bs_server.workers.choice import WorkerSettings, workers_of
from whittle_common.work.batches import Job

async def main(module, address):
    pool = workers_of(WorkerSettings(handlers=module, dask=address or None, handler_timeout=150), 2)
    await pool.start()
    pool.run(Job("obey", [b"hang with the lock"], 1, encoded=False), print)
    await asyncio.sleep(150)

asyncio.run(main(*sys.argv[1:]))
"""


def test_no_worker_outlives_a_killed_station(address, folder, processes):
    station = processes.start("python", "-c", STATION, UNRULY, address or "", cwd=ROOT)
    wait_for(lambda: noted(folder, "children"))
    station.kill()
    wait_for(lambda: have_ended(noted(folder, "set-ups") + noted(folder, "children")))


@slow
async def test_ready_follows_the_cluster_up_to_m(started, processes, caplog):
    cluster = Cluster(processes, workers=0)
    pool = await started(cluster.address, 3)
    assert pool.ready == 0 and "no workers yet" in caplog.text
    first = cluster.add_worker()
    await until(lambda: pool.ready == 1)
    second = cluster.add_worker(threads=4)
    await until(lambda: pool.ready == 3)
    first.kill()
    await until(lambda: pool.replaced == 1 and pool.ready == 3)
    assert len(second.children()) == 3
    assert all(o.results for o in await asyncio.gather(*(run(pool, b"") for _ in range(3))))
    assert "run_batch" not in second.log
    second.terminate()
    await until(lambda: pool.ready == 0)


@slow
async def test_a_batch_that_kills_its_dask_worker_runs_once_and_kills_no_other(
    started, processes, folder
):
    cluster = Cluster(processes, workers=2)
    pool = await started(cluster.address, 2)
    assert await run(pool, b"kill the host") is Loss.CRASHED
    assert pool.ready == 1 and (await run(pool, b"")).results
    cluster.add_worker()
    await until(lambda: pool.ready == 2)
    assert sorted(worker.poll() is None for worker in cluster.workers) == [False, True, True]
    assert len(noted(folder, "calls")) == 2 and have_ended(noted(folder, "calls")[:1])


@slow
async def test_a_lost_scheduler_is_found_again(started, processes, folder, caplog):
    cluster = Cluster(processes, workers=1)
    pool = await started(cluster.address)
    running = run(pool, b"hang")
    await until(lambda: noted(folder, "calls"))
    cluster.scheduler.kill()
    assert await running is Loss.CUT_OFF and pool.ready == 0
    await until(lambda: "lost the Dask scheduler" in caplog.text)
    cluster.start_scheduler()
    cluster.add_worker()
    await until(lambda: pool.ready == 1)
    assert (await run(pool, b"")).results
    await until(lambda: have_ended(noted(folder, "calls")[:1]))
    assert len(noted(folder, "calls")) == 2


@slow
@pytest.mark.parametrize("call", ["run", "nthreads"])
async def test_a_pool_stops_even_if_dask_takes_a_cancellation_for_a_failure(
    started, shared_cluster, monkeypatch, call
):
    """As it does when a connection is refused at the same moment, which is too rare to wait for."""
    pool, pending = await started(shared_cluster.address), asyncio.Event()

    async def deaf(*_, **__):
        pending.set()
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(PATIENCE_S)
        raise ConnectionRefusedError

    with monkeypatch.context() as patch:
        patch.setattr(f"distributed.Client.{call}", deaf)
        pool.resize(2)
        await pending.wait()
    done, _ = await asyncio.wait([asyncio.create_task(pool.stop())], timeout=PATIENCE_S / 2)
    assert done


@slow
async def test_an_address_without_a_scheduler_is_named(make):
    for address in (f"tcp://127.0.0.1:{free_port()}", "tpc://127.0.0.1:1"):
        with pytest.raises(RunError, match=f"no Dask scheduler answers at {address}"):
            await make(address).start()
