"""Values, models, streams and figures, through a real Agent and a real server."""

import asyncio
import itertools
import json
import os
import threading

import numpy as np
import pandas
import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from tests.agent.application import models
from tests.support import ROOT, execute, fetch, free_port, until, write
from whittle_edge import Agent, HandlerError, InputError


def test_handlers_alone_make_a_server_that_puts_deadlines_first(edge):
    assert json.loads(fetch(edge.page + "state.json"))["policy"] == "finish"


async def test_values_come_back_as_they_went(agent):
    frame = np.random.default_rng(0).integers(0, 256, (1080, 1920, 3), np.uint8)
    items = [b"raw", "żółw", -7, 2.5, None, [1, {"a": [True]}], frame]
    outcome = await agent.submit("mirror", items, deadline_s=60)
    assert outcome.results[:-1] == items[:-1]
    assert np.array_equal(outcome.results[-1], frame)
    assert (outcome.on_time, outcome.sources) == (True, ["edge"] * len(items))


async def test_a_class_is_built_once_a_worker_and_single_submissions_share_its_batches(agent):
    rows = np.random.default_rng(1).normal(size=(200, 4))
    work = (agent.submit("norms", [row], deadline_s=60) for row in rows)
    results = [outcome.results[0] for outcome in await asyncio.gather(*work)]
    assert [result["norm"] for result in results] == pytest.approx(np.hypot.reduce(rows, 1))
    at_edge = [result for result in results if result["process"] != os.getpid()]
    assert {result["built"] for result in at_edge} == {1}
    assert max(result["batch"] for result in results) == 8


async def test_the_outcome_says_which_model_answered(agent):
    helped = await agent.submit("classify", ["cat", "dog"], deadline_s=60)
    async with Agent(f"127.0.0.1:{free_port()}") as lonely:
        alone = await lonely.submit("classify", ["cat"], deadline_s=60)
        nothing = await lonely.submit("mirror", ["cat"], deadline_s=0.05)
    assert (helped.results, helped.sources) == (["large cat", "large dog"], ["edge", "edge"])
    assert (alone.results, alone.sources) == (["small cat"], ["device"])
    assert (nothing.results, nothing.sources, nothing.on_time) == ([None], [None], False)


async def test_a_deadline_of_centuries_still_offloads(agent):
    assert (await agent.submit("mirror", [1], deadline_s=1e10)).offloaded == 1


async def test_a_function_in_place_of_its_name_is_told_the_name(agent):
    with pytest.raises(InputError, match="here 'mirror', not a function"):
        await agent.submit(models.mirror, [1], deadline_s=1)


@pytest.mark.parametrize(
    ("items", "options", "advice"),
    [
        (pandas.DataFrame({"text": ["cat"]}), {}, "give a column of this table"),
        (np.array(3), {}, "put one ndarray in a list"),
        (memoryview(b"cat"), {}, "put one memoryview in a list"),
        (asyncio.StreamReader.__new__(asyncio.StreamReader), {}, "goes to agent.map"),
        ([1], {"requeue_s": 1, "requeues": None}, "requeues must be a whole number"),
    ],
    ids=["table", "scalar", "buffer", "stream", "requeues"],
)
async def test_what_only_looks_like_a_submission_is_refused(agent, items, options, advice):
    with pytest.raises(InputError, match=advice):
        await agent.submit("mirror", items, deadline_s=60, **options)


@pytest.mark.parametrize("given", [{"id": 3}, {"server": ("127.0.0.1", 1)}])
def test_an_address_or_a_name_that_is_no_text_is_refused(given):
    with pytest.raises(InputError, match=r"must be (text|HOST:PORT)"):
        Agent(**given)


async def test_maps_errors_name_the_frame(agent):
    with pytest.raises(HandlerError, match="failed on frame 2 at the edge") as raised:
        _ = [outcome async for outcome in agent.map("nap", [0, 0, 0.013], deadline_s=60)]
    assert raised.value.position == 2
    with pytest.raises(InputError, match="frame 1 cannot be sent"):
        _ = [outcome async for outcome in agent.map("nap", [0, {0}], deadline_s=60)]


async def test_a_cancelled_submission_leaves_nothing_behind(agent, edge):
    work = asyncio.create_task(agent.submit("nap", [0.02] * 5000, deadline_s=600))
    await until(lambda: edge.metrics()["servers_busy"] == 2)
    work.cancel()
    await until(lambda: edge.metrics()["servers_busy"] == edge.metrics()["batches_waiting"] == 0)
    assert agent.stats().open == 0


@pytest.mark.parametrize("kind", ["list", "generator", "async"])
async def test_map_keeps_the_order_and_the_bound(agent, kind):
    naps, read, taken = [0.03, 0, 0.01, 0] * 4, [], []

    def camera():
        for seconds in naps:
            read.append(len(read) - len(taken))
            yield seconds

    async def async_camera():
        for seconds in camera():
            yield seconds

    frames = {"list": naps, "generator": camera(), "async": async_camera()}[kind]
    async for outcome in agent.map("nap", frames, deadline_s=60, in_flight=3):
        taken += outcome.results
    assert taken == naps
    assert kind == "list" or 1 <= max(read) <= 3


async def test_map_may_skip_the_frames_that_come_while_it_is_full(agent):
    frames = [0.2, 0.2, 0, 0, 0]
    outcomes = agent.map("nap", frames, deadline_s=60, in_flight=2, skip=True)
    assert [outcome.results async for outcome in outcomes] == [[0.2]] * 2 + [[None]] * 3


async def test_map_raises_what_the_handler_or_the_source_does_after_the_frames_before(agent):
    def failing_camera():
        yield 0
        raise OSError("unplugged")

    for frames, error in [([0, 0.013, 0], HandlerError), (failing_camera(), OSError)]:
        outcomes = agent.map("nap", frames, deadline_s=60)
        assert (await anext(outcomes)).results == [0]
        with pytest.raises(error, match=r"unlucky|unplugged"):
            await anext(outcomes)
    await until(lambda: agent.stats().open == 0)


async def test_a_source_that_blocks_does_not_hold_up_the_outcomes(agent):
    first_is_back = threading.Event()

    def camera():
        yield 0
        assert first_is_back.wait(60)
        yield 0

    async for outcome in agent.map("nap", camera(), deadline_s=60):
        assert outcome.on_time
        first_is_back.set()


async def test_an_endless_stream_can_be_left(agent):
    outcomes = agent.map("mirror", itertools.count(), deadline_s=60)
    assert [(await anext(outcomes)).results[0] for _ in range(5)] == [0, 1, 2, 3, 4]
    await outcomes.aclose()
    assert agent.stats().open == 0


async def test_agents_report_their_figures_to_one_registry(edge):
    registry = CollectorRegistry()
    async with (
        Agent(edge.address, id='with "quotes"', registry=registry) as near,
        Agent(f"127.0.0.1:{free_port()}", id="far", registry=registry) as far,
    ):
        await near.submit("nap", [0.03, 0], deadline_s=60)
        await far.submit("classify", ["cat"], deadline_s=60)
        await far.submit("mirror", [1], deadline_s=0.01)
        with pytest.raises(HandlerError):
            await near.submit("nap", [0.013], deadline_s=60)
        families = text_string_to_metric_families(generate_latest(registry).decode())
        stats = near.stats()
    scraped = {
        (sample.name.removeprefix("whittle_edge_agent_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }
    assert (stats.connected, stats.on_time, stats.failed, stats.offloaded) == (True, 1, 1, 2)
    assert stats.latency_median_s == scraped["latency_seconds_sum", 'with "quotes"'] > 0.03
    assert (scraped["connected", 'with "quotes"'], scraped["connected", "far"]) == (1, 0)
    assert scraped["submissions_total", "far", "missed"] == 1
    assert scraped["results_total", "far", "device"] == 1


def test_the_blocking_map_works_and_a_forked_child_is_told_why_it_cannot(edge):
    script = f"""
import multiprocessing
from tests.agent.application import models
from whittle_edge import Agent, InputError

def use(name):
    try:
        with Agent({edge.address!r}, id=name) as agent:
            outcomes = agent.map_blocking("mirror", iter("ab"), deadline_s=60)
            print(*(outcome.results[0] for outcome in outcomes), flush=True)
    except InputError as error:
        print(error, flush=True)

def in_a_fork():
    child = multiprocessing.get_context("fork").Process(target=use, args=["child"])
    child.start()
    child.join()

in_a_fork()
use("parent")
in_a_fork()
"""
    before, parent, after = execute("python", "-c", script, cwd=ROOT).stdout.splitlines()
    assert before == parent == "a b"
    assert 'get_context("spawn")' in after


async def test_an_agent_can_be_opened_again(edge):
    agent = Agent(edge.address, id="twice")
    for visit in range(2):
        async with agent:
            assert (await agent.submit("mirror", [visit], deadline_s=60)).results == [visit]
    assert (agent.stats().on_time, agent.stats().connected) == (2, False)


@pytest.mark.slow
async def test_a_policy_that_fails_leaves_open_work_to_the_device_and_says_why(processes, tmp_path):
    source = "from whittle_edge import policy\n@policy('frail')\ndef frail(tasks):\n"
    source += "    if tasks.names[0] == 'victim': raise KeyError('no such weight')\n"
    policy = write(tmp_path / "frail.py", source + "    return tasks.saving_mj\n")
    policy = f"{policy}:frail"
    edge = processes.server("--handlers", models.__name__, "--policy", policy, cwd=ROOT)
    async with Agent(edge.address, id="victim", policy=policy) as agent:
        outcome = await agent.submit("classify", ["cat"], deadline_s=60)
        assert outcome.results == ["small cat"]
        with pytest.raises(InputError, match=r"frail\.py, line 4: 'no such weight'"):
            await agent.submit("classify", ["dog"], deadline_s=60)
