"""New versions, spares, and workers that have gone bad: who serves, and that no call is lost."""

import asyncio
import contextlib
import logging
import os
import signal

import numpy as np
import pytest

from bs_server.workers import pool as pool_module
from tests.station.workers.mischief import noted
from tests.station.workers.onnx_files import write_scaler
from tests.station.workers.pools import ask, complaints, run
from tests.support import have_ended, until, write
from whittle_common.work.batches import Loss
from whittle_edge import Agent, HandlerError, InputError

WORK = """
import os
from pathlib import Path
from whittle_common.work.handlers import handler
from whittle_common.work.identity import worker_index
import helper

@handler("it")
class It:
    def __init__(self):
        with Path(__file__).with_name("set-ups").open("a") as file:
            print(os.getpid(), file=file)
        self.weights = int(Path(__file__).with_name("weights.txt").read_text())

    def __call__(self, item):
        if item == "crash":
            os._exit(3)
        return [helper.VALUE + self.weights, worker_index()]
"""


@pytest.fixture
def work(tmp_path):
    write(tmp_path / "helper.py", "VALUE = 10")
    write(tmp_path / "weights.txt", "1")
    return write(tmp_path / "work.py", WORK)


async def test_a_new_model_takes_over_one_worker_at_a_time_and_loses_no_call(
    started, address, offered, tmp_path
):
    write_scaler(tmp_path / "net.onnx", 2)
    pool = await started(address, 2, module=None, models=tmp_path)
    old, answers, seen = offered["net"].version, set(), []

    async def caller():
        while seen[-1:] != [0]:
            assert pool.ready == 2
            result, version = await ask(pool, "net", np.float32([1, 1, 1]))
            answers.add((result["y"][0], version))
            seen.append(pool.versions()["net", old])
            assert ("more" in offered) == (seen[-1] == 0)
            await asyncio.sleep(0.005)

    write_scaler(tmp_path / "net.onnx", 3)
    write_scaler(tmp_path / "more.onnx", 4)
    pool.reload()
    await asyncio.gather(caller(), caller())
    assert list(dict.fromkeys(seen)) == [2, 1, 0] and pool.replaced == 0
    assert answers == {(2, old), (3, offered["net"].version)}
    assert (await ask(pool, "more", np.float32([1, 1, 1])))[0]["y"][0] == 4


async def test_a_device_without_the_file_follows_a_sighup_and_loses_no_frame(processes, tmp_path):
    (models := tmp_path / "models").mkdir()
    write_scaler(models / "net.onnx", 2)
    server, versions = processes.server("--models", models, "--servers", 1), {}

    async def send(name, frame):
        outcome = await agent.submit(name, [frame], deadline_s=30)
        versions.setdefault(outcome.results[0]["y"][0], set()).update(outcome.versions)

    async with Agent(server.address) as agent:
        with pytest.raises(HandlerError, match=r"must be float32 \[any, 3\], not float64 \[3\]"):
            await send("net", np.ones(3))
        await send("net", frame := np.ones(3, np.float32))
        write_scaler(models / "net.onnx", 3)
        write_scaler(models / "more.onnx", 4)
        server.send_signal(signal.SIGHUP)
        while 3 not in versions:
            await asyncio.gather(send("net", frame), send("net", frame), asyncio.sleep(0.02))
        while 4 not in versions:
            # The device hears of the new name a moment after the station.
            with contextlib.suppress(InputError):
                await send("more", frame)
            await asyncio.sleep(0.02)
    assert [len(each) for each in versions.values()] == [1, 1, 1] and versions[2] != versions[3]
    assert server.metrics()[f"handler_workers:net:{versions[3].pop()}"] == 1


async def test_a_running_batch_keeps_its_worker_until_it_ends(started, address, folder, tmp_path):
    pool = await started(address, models=write_scaler(tmp_path / "net.onnx", 2))
    before = pool.versions()
    (folder / "gate").touch()
    running = run(pool, b"wait")
    write_scaler(tmp_path / "net.onnx", 3)
    pool.reload()
    await until(lambda: pool._servers[0].successor and pool._servers[0].successor.is_set_up)
    assert pool.versions() == before
    (folder / "gate").unlink()
    old, new = noted(folder, "set-ups")
    assert int((await running).results[0]) == old
    assert int((await run(pool, b"")).results[0]) == new
    await until(lambda: have_ended([old]))


async def test_a_reload_follows_the_module_what_it_imports_and_what_it_reads(
    started, address, work, caplog
):
    caplog.set_level(logging.INFO)
    pool = await started(address, module=work)
    pool.reload()
    await until(lambda: caplog.text.count("the workers serve it") == 2)
    assert len(noted(work.parent, "set-ups")) == 1
    for file, text, value in [
        ("weights.txt", "2", 12),
        ("helper.py", "VALUE = 20", 22),
        ("work.py", WORK.replace("VALUE +", "VALUE -"), 18),
    ]:
        path, before = work.with_name(file), pool.versions()
        # The same size and time would pass for the cached bytecode's.
        status = path.stat()
        os.utime(write(path, text), ns=(status.st_atime_ns, status.st_mtime_ns))
        pool.reload()
        await until(lambda before=before: pool.versions() != before)
        assert (await ask(pool, "it", None))[0] == [value, 0]
    assert not complaints(caplog)


async def test_a_version_that_does_not_load_leaves_the_old_one_serving(
    started, address, work, caplog
):
    pool = await started(address, 2, module=work)
    before = await ask(pool, "it", None)
    write(work.with_name("weights.txt"), "half a file")
    pool.reload()
    await until(lambda: pool.reload_failed)
    assert pool.ready == 2 and await ask(pool, "it", None) == before
    (line,) = complaints(caplog)
    assert "the old ones go on" in line and "half a file" in line
    write(work.with_name("weights.txt"), "1")
    pool.reload()
    await until(lambda: not pool.reload_failed)
    assert len(noted(work.parent, "set-ups")) == 3


async def test_after_a_crash_that_brings_in_a_new_version_the_others_follow(
    started, address, work, caplog
):
    pool = await started(address, 2, module=work)
    (old,) = pool.versions()
    write(work.with_name("weights.txt"), "2")
    assert await run(pool, b"\xa5crash", handler="it", encoded=True) is Loss.CRASHED
    await until(lambda: pool.ready == 2 and old not in pool.versions())
    answers = await asyncio.gather(ask(pool, "it", None), ask(pool, "it", None))
    assert sorted(result for result, _ in answers) == [[12, 0], [12, 1]]
    assert "another version" in complaints(caplog)[1]


async def test_a_reload_does_not_wait_out_the_pause_after_a_failed_set_up(
    started, folder, caplog, monkeypatch
):
    monkeypatch.setattr(pool_module, "_FIRST_PAUSE_S", 1000)
    monkeypatch.setattr(pool_module, "_LONGEST_PAUSE_S", 1000)
    pool = await started(None)
    (folder / "broken set-up").touch()
    await run(pool, b"os._exit")
    await until(lambda: "next try in 1000 s" in caplog.text)
    (folder / "broken set-up").unlink()
    pool.reload()
    await until(lambda: pool.ready == 1)


async def test_after_a_crash_a_spare_takes_over_at_the_next_and_is_later_let_go(
    started, address, folder, monkeypatch
):
    pool = await started(address, spare_workers=None)
    assert await run(pool, b"segfault") is Loss.CRASHED and pool.ready == 0
    await until(lambda: len(noted(folder, "set-ups")) == 3)
    await until(lambda: pool._servers[0].successor.is_set_up)
    (folder / "slow set-up").touch()
    monkeypatch.setattr(pool_module, "SPARE_KEPT_S", 0.5)
    assert await run(pool, b"segfault") is Loss.CRASHED and pool.ready == 1
    assert int((await run(pool, b"")).results[0]) == noted(folder, "set-ups")[2]
    await until(lambda: not pool._servers[0].successor and have_ended(noted(folder, "set-ups")[3:]))


async def test_no_spare_is_kept_where_memory_is_short(started, folder, monkeypatch):
    monkeypatch.setattr("bs_server.workers.machine.free_memory_bytes", lambda: 10**7)
    pool = await started(None, spare_workers=1)
    await run(pool, b"segfault")
    await until(lambda: pool.ready == 1 and not pool._servers[0].successor)
    assert len(noted(folder, "set-ups")) == 2


async def test_a_worker_that_leaks_past_its_cap_is_replaced(started, address, caplog):
    pool, calls = await started(address, worker_memory_mb=150), 0
    while await run(pool, b"leak") is not Loss.CRASHED:
        calls += 1
        assert calls <= 5
    assert calls >= 2 and "past --worker-memory-mb 150" in complaints(caplog)[0]
    await until(lambda: pool.ready == 1)
    assert (await run(pool, b"")).error is None


async def test_a_worker_that_fails_every_call_is_passed_over_and_then_replaced(
    started, address, caplog
):
    pool = await started(address, 2)
    spoilt = int((await run(pool, b"spoil")).results[0])
    assert [bool((await run(pool, b"")).error) for _ in range(20)] == [True] + [False] * 19
    for _ in range(pool_module.FAILURES_IN_A_ROW - 1):
        await asyncio.gather(run(pool, b""), run(pool, b""))
    await until(lambda: have_ended([spoilt]))
    assert not any(each.error for each in await asyncio.gather(run(pool, b""), run(pool, b"")))
    assert "'obey' failed 8 times in a row" in complaints(caplog)[-1]


@pytest.mark.parametrize(("gpus", "counts"), [((), [1]), ("0", [1, 0, 1])])
async def test_bad_items_cost_one_replacement_which_on_a_gpu_waits_for_the_old_workers_end(
    started, folder, monkeypatch, caplog, gpus, counts
):
    monkeypatch.setattr(pool_module, "_QUIET_S", 0)
    pool, seen = await started(None, gpus=gpus), [1]
    first = int((await run(pool, b"")).results[0])
    pool.on_change = lambda: seen.append(pool.ready)
    for _ in range(3):
        for _ in range(pool_module.FAILURES_IN_A_ROW):
            await run(pool, b"raise")
        await until(lambda: have_ended([first]) and pool.ready == 1)
    assert seen == counts and caplog.text.count("times in a row") == 1


async def test_workers_are_dealt_over_the_gpus_and_a_replacement_keeps_its_place(started, address):
    async def everyone():
        calls = [run(pool, b"CUDA_VISIBLE_DEVICES", handler="whoami") for _ in range(2)]
        return sorted(outcome.results[0] for outcome in await asyncio.gather(*calls))

    pool = await started(address, 2, gpus="3,5")
    assert await everyone() == [b"0:3", b"1:5"]
    await run(pool, b"segfault")
    await until(lambda: pool.ready == 2)
    assert await everyone() == [b"0:3", b"1:5"]
