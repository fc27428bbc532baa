"""Handlers that hang, raise and crash, through a real Agent and a real server on either pool."""

import asyncio
import contextlib
import json
import os
import re

import pytest
from selenium.webdriver.common.by import By

from tests.agent.application import faulty
from tests.agent.application.faulty import order
from tests.station.workers.cluster import Cluster
from tests.station.workers.mischief import noted
from tests.support import (
    PATIENCE_S,
    ROOT,
    Processes,
    execute,
    fetch,
    free_port,
    have_ended,
    holders_shown,
    until,
)
from whittle_edge import Agent, HandlerError, InputError

slow = pytest.mark.slow
TIMEOUT_S = 2


def serve(processes, cluster, *flags):
    dask = ("--dask", cluster.address) if cluster else ()
    return processes.server("--handlers", faulty.__name__, "--servers", 2, *dask, *flags, cwd=ROOT)


@pytest.fixture(scope="module", params=["local", pytest.param("dask", marks=slow)])
def shared_server(request, tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("edge")) as processes:
        cluster = Cluster(processes, workers=2) if request.param == "dask" else None
        yield serve(processes, cluster, "--handler-timeout", TIMEOUT_S)


@pytest.fixture
async def edge(shared_server):
    """Whole before each test, and whole again after it."""
    yield shared_server
    await until(lambda: is_at_rest(shared_server))
    assert "Traceback" not in shared_server.log


@pytest.fixture
def folders(tmp_path):
    def make(name):
        (tmp_path / name).mkdir()
        return tmp_path / name

    return make


def is_at_rest(server, workers=2):
    metrics = server.metrics()
    return (metrics["servers_ready"], metrics["servers_busy"]) == (workers, 0)


def submit(agent, name, *items):
    return asyncio.ensure_future(agent.submit(name, items, deadline_s=PATIENCE_S))


async def test_workers_that_hang_are_ended_counted_logged_and_replaced(agent, edge, folders):
    before, logged, hung = edge.metrics(), len(edge.log), folders("hung")
    hanging = []
    for count in (1, 2):
        hanging.append(submit(agent, "edge only", order(hung, "hang")))
        await until(lambda count=count: len(noted(hung / "edge", "calls")) == count)
    behind = submit(agent, "edge only", order(folders("behind")))
    for work in hanging:
        with pytest.raises(HandlerError, match="ran past the server's --handler-timeout"):
            await work
    assert (await behind).results == ["edge"]
    assert len(calls := noted(hung / "edge", "calls")) == 2 and have_ended(calls)
    after, page = edge.metrics(), json.loads(fetch(edge.page + "state.json"))["work"]
    assert after["handler_timeouts_total"] == before["handler_timeouts_total"] + 2
    assert after["handler_timeouts_total"] == page["timed_out"]
    assert after["batches_total:failed"] == page["failed"]
    assert edge.log[logged:].count("lost in the handler 'edge only': it ran past") == 2


@slow
async def test_a_device_whose_work_keeps_hanging_leaves_the_others_a_server(agent, edge, folders):
    hung, before = folders("hung"), edge.metrics()["handler_timeouts_total"]

    async def persist():
        while True:
            with contextlib.suppress(HandlerError):
                await agent.submit("edge only", [order(hung, "hang")], deadline_s=30)

    async with Agent(edge.address, id="healthy") as other:
        streams = [asyncio.create_task(persist()) for _ in range(8)]
        await until(lambda: edge.metrics()["handler_timeouts_total"] >= before + 3)
        # Its bid is the lower, since it is due later.
        work = other.submit("edge only", [order(folders("well"))] * 3, deadline_s=600)
        assert (await asyncio.wait_for(work, PATIENCE_S)).results == ["edge"] * 3
        for stream in streams:
            stream.cancel()


@pytest.mark.parametrize("fault", ["raise", "panic", "segfault", "hang"])
async def test_what_fails_only_at_the_edge_is_done_on_the_device(
    agent, edge, tmp_path, caplog, fault
):
    (tmp_path / "device").mkdir()
    (gate := tmp_path / "device" / "gate").touch()
    before = edge.metrics()["batches_total:failed"]
    work = submit(agent, "anywhere", order(tmp_path, fault, device="wait"))
    await until(lambda: edge.metrics()["batches_total:failed"] > before)
    await until(lambda: is_at_rest(edge))
    gate.unlink()
    outcome = await work
    assert (outcome.results, outcome.on_time) == (["device"], True)
    assert len(noted(tmp_path / "edge", "calls")) == 1
    assert caplog.text.count("'anywhere' failed at the edge, so the device does such items") == 1


@pytest.mark.parametrize(
    ("fault", "text"), [("panic", "Panic: index out of bounds"), ("sys.exit", "SystemExit: 3")]
)
async def test_a_base_exception_costs_neither_the_thread_nor_a_worker(
    agent, edge, folders, fault, text
):
    logged = len(edge.log)
    # More often than there are workers.
    for turn in range(3):
        with pytest.raises(HandlerError, match=f"at the edge: .*{text}"):
            await submit(agent, "edge only", order(folders(f"there {turn}"), fault))
        with pytest.raises(HandlerError, match=f"on the device: .*{text}") as raised:
            await submit(agent, "anywhere", order(folders(f"both {turn}"), fault, fault))
        assert not isinstance(raised.value.__cause__, Exception | None)
    assert (await submit(agent, "edge only", order(folders("well")))).results == ["edge"]
    only_here = await submit(agent, "anywhere", order(folders("here"), edge="raise"))
    assert only_here.results == ["device"]
    assert "replacing" not in edge.log[logged:]


@pytest.mark.parametrize(
    ("fault", "text"),
    [
        ("raise", "MemoryError"),
        ("segfault", "worker died"),
        pytest.param("hang", "--handler-timeout", marks=slow),
    ],
)
async def test_a_bad_item_fails_alone_and_is_named(agent, edge, folders, fault, text):
    good, bad = order(folders("good")), order(folder := folders("bad"), fault)
    works = [submit(agent, "together", *items) for items in ([good], [good, bad, good], [good])]
    first, failure, last = await asyncio.gather(*works, return_exceptions=True)
    assert first.results == last.results == ["edge"]
    assert failure.position == 1 and text in str(failure)
    assert len(noted(folder / "edge", "calls")) == 2


async def test_an_errors_repr_leaves_out_the_results(agent, folders):
    good, bad = order(folders("good")), order(folders("bad"), "raise")
    with pytest.raises(HandlerError) as raised:
        await submit(agent, "together", bad, *[good] * 200)
    assert len(raised.value.results) == 201
    assert repr(raised.value) == f"HandlerError({str(raised.value)!r})"


async def test_a_long_deadline_offloads_and_a_function_is_no_name(agent, tmp_path):
    outcome = await agent.submit("edge only", [order(tmp_path)], deadline_s=1e10)
    assert outcome.results == ["edge"]
    with pytest.raises(InputError, match="here 'anywhere', not a function"):
        await submit(agent, faulty.obey, order(tmp_path))


STUCK_DEVICE = """
import multiprocessing, pathlib, sys
from tests.agent.application.faulty import order
from whittle_edge import Agent, InputError

def in_a_fork():
    try:
        with Agent(address, id="forked"):
            pass
    except InputError:
        print("refused", flush=True)

address, folder = sys.argv[1], pathlib.Path(sys.argv[2])
with Agent(address, id="stuck") as agent:
    for _ in range(int(sys.argv[3])):
        agent.submit_blocking("anywhere", [order(folder / "quick", "raise")], deadline_s=60)
    hanging = order(folder, "raise", device="hang")
    while not (folder / "device" / "calls").exists():
        try:
            agent.submit_blocking("anywhere", [hanging], deadline_s=0.5)
        except Exception:
            pass
    for _ in range(3):
        outcome = agent.submit_blocking("anywhere", [order(folder)] * 5, deadline_s=60)
        print(outcome.offloaded, flush=True)
    child = multiprocessing.get_context("fork").Process(target=in_a_fork)
    child.start()
    child.join()
"""


@pytest.mark.parametrize("known_quick", [0, 3])
def test_a_hang_on_the_device_holds_up_neither_later_work_nor_the_exit(edge, tmp_path, known_quick):
    (tmp_path / "quick").mkdir()
    arguments = (edge.address, tmp_path, known_quick)
    done = execute("python", "-c", STUCK_DEVICE, *arguments, cwd=ROOT, timeout=100)
    assert (done.returncode, done.stdout.split()) == (0, ["5", "5", "5", "refused"]), done.stderr


@slow
@pytest.mark.parametrize("pool", ["local", "dask"])
async def test_the_page_shows_stuck_servers_as_the_metrics_do(processes, browser, tmp_path, pool):
    cluster = Cluster(processes, workers=2) if pool == "dask" else None
    edge = serve(processes, cluster, "--handler-timeout", 150)
    browser.get(edge.page)

    def text(name):
        return browser.find_element(By.ID, name).text

    async with Agent(edge.address, id="gate-camera") as agent:
        for count in (1, 2):
            work = submit(agent, "edge only", order(tmp_path, "hang"))
            await until(lambda count=count: len(noted(tmp_path / "edge", "calls")) == count)
            work.cancel()
        await until(lambda: re.fullmatch(r"2, the oldest for \d+ s", text("batches-running")))
        assert (text("holding"), text("more")) == ("2 of 2", "")
        assert sum("gate-camera" in name for name in holders_shown(browser)) == 2
    # Its device has left, and the servers are as stuck as before.
    await until(lambda: text("users") == "0")
    metrics = edge.metrics()
    assert text("holding") == "2 of 2" and metrics["servers_busy"] == 2
    assert metrics["longest_batch_seconds"] >= 1
    await until(lambda: text("utilisation").split("\n")[1] == "100%")
    assert edge.metrics()["server_utilisation_ratio"] == 1
    for pid in noted(tmp_path / "edge", "calls"):
        os.kill(pid, 9)
    await until(lambda: text("more") == "Nobody holds a server.")
    assert (text("batches-failed"), edge.metrics()["batches_total:failed"]) == ("2, 0", 2)


@slow
async def test_a_batch_that_takes_its_dask_worker_down_takes_no_other(processes, folders):
    cluster = Cluster(processes, workers=2)
    edge = serve(processes, cluster)
    async with Agent(edge.address) as agent:
        work = submit(agent, "anywhere", order(folder := folders("bad"), "kill the host"))
        assert (await work).results == ["device"]
        await until(lambda: is_at_rest(edge, workers=1))
        assert (await submit(agent, "edge only", order(folders("good")))).results == ["edge"]
    assert len(noted(folder / "edge", "calls")) == 1
    assert sum(worker.poll() is None for worker in cluster.workers) == 1


@slow
async def test_work_outlasts_a_crash_of_the_dask_scheduler(processes, tmp_path, folders):
    cluster = Cluster(processes, workers=1)
    edge = serve(processes, cluster)
    (gate := folders("edge") / "gate").touch()
    async with Agent(edge.address) as agent:
        running = agent.submit("edge only", [order(tmp_path, "wait")], deadline_s=170)
        running = asyncio.ensure_future(running)
        await until(lambda: noted(tmp_path / "edge", "calls"))
        cluster.scheduler.kill()
        await until(lambda: is_at_rest(edge, workers=0))
        gate.unlink()
        assert (await submit(agent, "anywhere", order(folders("alone")))).results == ["device"]
        cluster.start_scheduler()
        cluster.add_worker()
        assert (await running).results == ["edge"]


@slow
async def test_with_no_edge_a_device_whose_handler_hangs_goes_on_with_a_new_thread(folders, caplog):
    (gate := (hung := folders("hung")) / "device" / "gate").parent.mkdir()
    gate.touch()
    async with Agent(f"127.0.0.1:{free_port()}") as agent:
        stuck = await agent.submit("anywhere", [order(hung, device="wait")], deadline_s=2)
        later = await submit(agent, "anywhere", order(folders("later")))
    gate.unlink()
    assert (stuck.results, later.results) == ([None], ["device"])
    assert "going on with a new thread" in caplog.text
