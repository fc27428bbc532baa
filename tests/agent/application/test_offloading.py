"""Real work, on a real pool and a real Dask cluster."""

import asyncio
import itertools

import grpc
import psutil
import pytest

from tests.agent.application import handlers
from tests.station.rpc.raw import OFFLOAD, RawAgent
from tests.support import ROOT, Processes, execute, free_port, gone, until, wait_for
from whittle_common.protocol import whittle_edge_pb2 as pb
from whittle_edge import Agent, HandlerError, InputError, handler

EDGE = ("--pace", 0.1, "--handlers", "tests.agent.application.handlers")
ITEMS = [bytes([number]) * number for number in range(60)]
RESULTS = [handlers.expected(item) for item in ITEMS]
_numbers = itertools.count()

handlers.be_the_device()


@pytest.fixture(scope="module")
def edge(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("edge")) as processes:
        yield processes.server(*EDGE, "--servers", 2, cwd=ROOT)


def agent_at(server, **options):
    return Agent(server.address, id=f"camera-{next(_numbers)}", **options)


def marked(folder):
    return [f"{folder}#{number}".encode() for number in range(50)]


async def test_queued_submissions_equal_the_local_results_byte_for_byte(edge):
    before = edge.metrics()["tasks_total:completed"]
    async with agent_at(edge) as agent:
        work = [agent.submit("digest", items, deadline_s=60) for items in (ITEMS, [], ITEMS[::-1])]
        first, empty, last = await asyncio.gather(*work)
        await until(lambda: edge.metrics()["tasks_total:completed"] == before + 3)
    assert (first.results, empty.results, last.results) == (RESULTS, [], RESULTS[::-1])
    assert first.on_time and empty.on_time and last.on_time
    assert 0 < first.offloaded == first.sources.count("edge")


def test_the_blocking_form_does_the_same(edge, tmp_path):
    script = f"""
from tests.agent.application import handlers
from whittle_edge import Agent
handlers.be_the_device()
with Agent({edge.address!r}, id="blocking") as agent:
    outcome = agent.submit_blocking("digest", [b"x"] * 60, deadline_s=60)
print(outcome.results == [handlers.expected(b"x")] * 60, outcome.offloaded > 0)
"""
    done = execute("python", "-c", script, cwd=ROOT)
    assert (done.stdout, done.stderr) == ("True True\n", "")


@pytest.mark.parametrize("position", [0, 399])
async def test_a_handlers_exception_reaches_the_caller_with_the_position(edge, position):
    items = [b"bad" if number == position else b"fine" for number in range(400)]
    async with agent_at(edge) as agent:
        complaint = f"{position} on the device: ValueError: not this"
        with pytest.raises(HandlerError, match=complaint) as error:
            await agent.submit("picky", items, deadline_s=60)
        assert error.value.position == position
        assert (await agent.submit("picky", [b"fine"], deadline_s=60)).on_time


async def test_a_result_too_large_for_the_wire_is_made_on_the_device(edge):
    async with agent_at(edge) as agent:
        outcome = await agent.submit("bulky", [*ITEMS, b"big"], deadline_s=60)
    assert outcome.results == [*RESULTS, handlers.expected(b"big") * 1_000_000]


async def test_mistakes_get_clear_errors(edge):
    handler("only-here")(bytes)
    async with agent_at(edge) as agent:
        for name, items, deadline_s, complaint in [
            ("digets", [b""], 1, "unknown handler 'digets'; did you mean 'digest'"),
            ("only-here", [b""], 1, "the server has no handler 'only-here'"),
            ("digest", [b"", bytes(32_000_001)], 1, "item 1 is too large"),
            ("digest", [{1, 2}], 1, "item 0 cannot be sent: it holds a set"),
            ("digest", b"one item", 1, "a list of bytes"),
            ("digest", [b""], -1, "deadline_s must be"),
        ]:
            with pytest.raises(InputError, match=complaint):
                await agent.submit(name, items, deadline_s=deadline_s)
        with pytest.raises(InputError, match="would block"):
            agent.submit_blocking("digest", [b""], deadline_s=1)
    with pytest.raises(InputError, match="not open"):
        await agent.submit("digest", [b""], deadline_s=1)


async def test_a_name_in_use_is_refused_on_opening(edge):
    async with Agent(edge.address, id="twin"):
        with pytest.raises(InputError, match="'twin' is in use"):
            async with Agent(edge.address, id="twin"):
                pass


async def test_a_missed_deadline_returns_what_is_finished_or_queues_the_rest_again():
    async with Agent(f"127.0.0.1:{free_port()}", id="alone") as agent:
        missed = await agent.submit("digest", ITEMS, deadline_s=0.5)
        again = await agent.submit("digest", ITEMS[:20], deadline_s=0.1, requeue_s=60)
    done = len(ITEMS) - missed.results.count(None)
    assert done < len(ITEMS)
    assert missed.results == RESULTS[:done] + [None] * (len(ITEMS) - done)
    assert (missed.on_time, missed.offloaded) == (False, 0)
    assert (again.results, again.on_time) == (RESULTS[:20], False)


async def test_a_device_that_measures_a_loss_keeps_work_that_it_can_finish(edge):
    async with agent_at(edge) as agent:
        agent.observe_saving(-50)
        outcome = await agent.submit("digest", ITEMS[:25], deadline_s=60)
    assert (outcome.results, outcome.offloaded) == (RESULTS[:25], 0)


def test_work_without_a_grant_is_refused(edge):
    with RawAgent(edge.address).join("pushy") as agent:
        decision = agent.decision()
        grant = {"epoch": agent.epoch, "slot": decision.slot, "user": "pushy", "token": agent.token}
        batch = pb.Batch(handler="digest", items=[b"x"], budget_s=1, **grant)
        with pytest.raises(grpc.RpcError) as error:
            agent.channel.unary_unary(OFFLOAD)(batch.SerializeToString())
    assert error.value.code() is grpc.StatusCode.PERMISSION_DENIED
    assert edge.metrics()["rejected_total:no_grant"] > 0


async def test_overrunning_batches_keep_their_servers_and_their_items_are_done_locally(
    edge, tmp_path
):
    items = marked(tmp_path)
    async with agent_at(edge) as one, agent_at(edge) as two, agent_at(edge) as three:
        work = [agent.submit("stuck", items, deadline_s=60) for agent in (one, two, three)]
        outcomes = await asyncio.gather(*work)
        assert edge.metrics()["servers_busy"] == len(list(tmp_path.glob("*.pid"))) == 2
    (tmp_path / "go").touch()
    await until(lambda: edge.metrics()["servers_busy"] == 0)
    for outcome in outcomes:
        assert (outcome.results, outcome.offloaded) == (list(map(handlers.expected, items)), 0)


async def survives(agent, folder, strike):
    """Submit work, strike while a batch of it is running, and expect every result regardless."""
    folder.mkdir()
    work = asyncio.create_task(agent.submit("stuck", marked(folder), deadline_s=90))
    marks = await until(lambda: list(folder.glob("*.pid")))
    strike(psutil.Process(int(marks[0].stem)))
    (folder / "go").touch()
    outcome = await work
    assert outcome.results == list(map(handlers.expected, marked(folder)))
    assert outcome.on_time


async def offloads_again(agent):
    for _ in range(20):
        if (outcome := await agent.submit("digest", ITEMS, deadline_s=60)).offloaded:
            return outcome.results == RESULTS
    return False


async def test_nothing_is_lost_when_a_worker_and_then_the_server_die_in_a_batch(
    processes, tmp_path
):
    port = free_port()
    server = processes.server(*EDGE, "--servers", 1, port=port, cwd=ROOT)
    async with agent_at(server) as agent:
        await survives(agent, tmp_path / "worker", psutil.Process.kill)
        assert await offloads_again(agent)
        assert server.metrics()["batches_total:failed"] >= 1
        workers = server.children()
        await survives(agent, tmp_path / "server", lambda _: server.kill())
        await until(lambda: all(map(gone, workers)))
        server = await asyncio.to_thread(
            processes.server, *EDGE, "--servers", 1, port=port, cwd=ROOT
        )
        assert await offloads_again(agent)


async def test_sigterm_ends_a_server_and_its_workers_in_the_middle_of_a_batch(processes, tmp_path):
    server = processes.server(*EDGE, "--servers", 1, cwd=ROOT)
    workers = server.children()

    def terminate(_):
        server.terminate()
        assert server.wait() == 0
        wait_for(lambda: all(map(gone, workers)))

    async with agent_at(server) as agent:
        await survives(agent, tmp_path / "marks", terminate)
    assert "Traceback" not in server.log


@pytest.mark.slow
async def test_a_dask_cluster_gives_the_same_results_and_survives_a_dead_worker(
    processes, tmp_path
):
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    scheduler = processes.start("dask", "scheduler", "--port", 0, *local)
    address = scheduler.says(r"Scheduler at:\s+(tcp://\S+)")[1]
    for _ in range(2):
        processes.start("dask", "worker", address, "--no-nanny", "--nthreads", 1, *local, cwd=ROOT)
    server = processes.server(*EDGE, "--servers", 2, "--dask", address, cwd=ROOT)
    await until(lambda: scheduler.log.count("Register worker") == 2)
    async with agent_at(server) as agent:
        assert await offloads_again(agent)
        await survives(agent, tmp_path / "marks", psutil.Process.kill)
        assert await offloads_again(agent)
    server.terminate()
    assert server.wait() == 0


@pytest.mark.slow
def test_the_camera_example_offloads():
    flags = ("--cameras", 2, "--frames", 2, "--policies", "edf")
    done = execute("python", ROOT / "examples" / "cameras.py", *flags)
    alone, helped = (int(line.split(",")[-1].split()[0]) for line in done.stdout.splitlines())
    assert alone == 0 < helped
