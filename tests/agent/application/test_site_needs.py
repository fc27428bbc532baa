"""Stages, weights, several stations, live cameras and timings, with real stations."""

import asyncio
import itertools
import signal
import time

import pytest

from harness.trouble import order
from harness.troubled_site import Site
from tests.support import PATIENCE_S, execute, free_port, until, write
from whittle_edge import Agent, InputError

DEADLINE_S = 30


@pytest.fixture
async def site(processes):
    async with Site(processes) as site:
        yield site


def calls(station):
    return station.metrics()["handler_run_seconds_count:plain"]


async def serve_until(agent, condition):
    """Every item on the way is on time."""
    async with asyncio.timeout(PATIENCE_S):
        while not await asyncio.to_thread(condition):
            for _ in range(4):
                outcome = await agent.submit("plain", [order("a")], deadline_s=DEADLINE_S)
                assert outcome.results == [b"a"]


async def test_a_jobs_stages_share_its_deadline(agent):
    async with agent.job(deadline_s=DEADLINE_S) as job:
        first = await job.submit("nap", [0.1])
        assert job.time_left_s <= DEADLINE_S - 0.1
        second = await job.submit("mirror", first.results * 3)
    assert (second.results, second.on_time) == ([0.1] * 3, True)
    async with agent.job(deadline_s=0.05) as job:
        await asyncio.sleep(0.1)
        late = await job.submit("mirror", [1])
        assert (job.time_left_s, late.results, late.on_time) == (0, [None], False)


async def test_a_cancelled_stage_spoils_no_later_job(agent):
    async with agent.job(deadline_s=DEADLINE_S) as job:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(job.submit("nap", [0.3]), 0.05)
    async with agent.job(deadline_s=DEADLINE_S) as job:
        assert (await job.submit("nap", [0.001])).on_time


async def test_mistakes_with_a_job_are_named(agent):
    with pytest.raises(InputError, match="above 0"):
        agent.job(deadline_s=0)
    job = agent.job(deadline_s=DEADLINE_S)
    with pytest.raises(InputError, match="not open"):
        await job.submit("mirror", [1])
    async with job:
        with pytest.raises(InputError, match="did you mean 'mirror'"):
            await job.submit("mirorr", [1])
        with pytest.raises(InputError, match="put one bytes in a list"):
            await job.submit("mirror", b"frame")
        with pytest.raises(InputError, match="would block"):
            job.submit_blocking("mirror", [1])
    with pytest.raises(InputError, match="not open"):
        await job.submit("mirror", [1])


async def test_too_many_items_are_refused_and_a_reused_buffer_is_read_each_time(agent):
    with pytest.raises(InputError, match="at most 1,000,000 items"):
        await agent.submit("mirror", range(20_000_000), deadline_s=1)

    def camera(buffer):
        for buffer[0] in (10, 20, 30):
            yield buffer

    outcome = await agent.submit("mirror", camera(bytearray(1)), deadline_s=DEADLINE_S)
    assert outcome.results == [bytes([10]), bytes([20]), bytes([30])]


def test_the_blocking_forms_of_a_job_and_of_a_live_camera(edge):
    with Agent(edge.address, id="blocking") as agent:
        with agent.job(deadline_s=DEADLINE_S) as job:
            first = job.submit_blocking("mirror", [1, 2])
            assert job.submit_blocking("mirror", first.results).results == [1, 2]
        frames = list(range(50))
        outcomes = list(agent.map_blocking("mirror", frames, deadline_s=DEADLINE_S, newest=True))
        assert outcomes[-1].results == [49]
        for frame, outcome in zip(frames, outcomes, strict=True):
            assert outcome.results == [None if outcome.cause == "dropped" else frame]


@pytest.mark.parametrize(("mode", "kept"), [("newest", ([8, 9], [9])), ("skip", ([1, 2],))])
async def test_behind_a_slow_consumer_frames_are_dropped_and_counted(agent, mode, kept):
    has_first, has_ended = asyncio.Event(), asyncio.Event()

    async def camera():
        yield 0
        await has_first.wait()
        for frame in range(1, 10):
            yield frame
            await asyncio.sleep(0.01)
            await until(lambda: agent.stats().open == 0)
        has_ended.set()

    stream = agent.map("mirror", camera(), deadline_s=DEADLINE_S, in_flight=2, **{mode: True})
    assert (await anext(stream)).results == [0]
    has_first.set()
    await has_ended.wait()
    outcomes = [outcome async for outcome in stream]
    answered = [outcome.results[0] for outcome in outcomes if outcome.cause != "dropped"]
    assert answered in kept
    assert len(outcomes) == 9
    assert agent.stats().dropped == 9 - len(answered)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["newest", "skip"])
async def test_a_result_that_is_taken_after_its_deadline_says_so(agent, mode):
    has_first, has_second = asyncio.Event(), asyncio.Event()

    async def camera():
        yield 0
        await has_first.wait()
        yield 1
        has_second.set()

    stream = agent.map("mirror", camera(), deadline_s=4, **{mode: True})
    await anext(stream)
    has_first.set()
    await until(lambda: has_second.is_set() and agent.stats().open == 0)
    await asyncio.sleep(4.1)
    (outcome,) = [outcome async for outcome in stream]
    assert (outcome.results, outcome.on_time, outcome.cause) == ([1], False, "stale")


async def test_the_timings_show_where_the_time_went(site, tmp_path):
    station = await site.station("--servers", 1)
    near = await site.agent(station.address, "near")
    link = await site.link(station.address, uplink_mbps=2, round_trip_ms=100)
    far = await site.agent(link, "far")
    first = asyncio.create_task(near.submit("plain", [order(1, "wait", tmp_path)], deadline_s=99))
    await until((tmp_path / "1.began").exists)
    began, item = time.monotonic(), order("far", what=0.2, size_bytes=100_000)
    second = asyncio.create_task(far.submit("plain", [item], deadline_s=99))
    await until(lambda: station.metrics()["batches_waiting"] == 1)
    await asyncio.sleep(0.3)
    (tmp_path / "1.go").touch()
    timings = (await second).timings
    # The link takes 0.4 s for its bytes.
    assert timings.sending > 0.2
    assert timings.queued >= 0.3
    assert timings.running >= 0.2
    assert 0.9 < sum(timings) <= time.monotonic() - began
    assert (await first).cause is None


@pytest.mark.parametrize("policy", ["finish", pytest.param("plug-in", marks=pytest.mark.slow)])
async def test_the_heavier_device_goes_first_and_a_reload_changes_which(site, tmp_path, policy):
    if policy == "plug-in":
        source = (
            "from whittle_edge import policy\n\npolicy('even')(lambda tasks: 1 + 0 * tasks.slack)\n"
        )
        policy = f"{write(tmp_path / 'even.py', source)}:even"
    config = write(tmp_path / "station.toml", 'weights = "robot-*=20"\n')
    station = await site.station("--servers", 1, "--config", config, "--policy", policy)
    names = ("holder", "camera-1", "robot-1")
    agents = {name: await site.agent(station.address, name, policy=policy) for name in names}
    rounds = itertools.count()

    async def first_served(*in_order):
        """The lighter comes first, and is due sooner."""
        (folder := tmp_path / f"round-{next(rounds)}").mkdir()
        tasks = []
        for waiting, name in enumerate(("holder", *in_order)):
            item = order(name, "wait", folder)
            work = agents[name].submit("plain", [item], deadline_s=100 + 100 * waiting)
            tasks.append(asyncio.create_task(work))
            await until((folder / "holder.began").exists)
            await until(lambda n=waiting: station.metrics()["batches_waiting"] == n)
        (folder / "holder.go").touch()
        served = await until(lambda: [n for n in in_order if (folder / f"{n}.began").exists()])
        for name in in_order:
            (folder / f"{name}.go").touch()
        assert all(outcome.on_time for outcome in await asyncio.gather(*tasks))
        return served

    assert await first_served("camera-1", "robot-1") == ["robot-1"]
    write(config, 'weights = "camera-*=20"\n')
    station.send_signal(signal.SIGHUP)
    await asyncio.to_thread(station.says, r"camera-\*")
    assert await first_served("robot-1", "camera-1") == ["camera-1"]
    write(config, 'weights = "robot-*=heavy"\n')
    station.send_signal(signal.SIGHUP)
    await until(lambda: station.metrics()["config_reload_failed"])
    assert await first_served("robot-1", "camera-1") == ["camera-1"]


async def test_spread_takes_in_a_station_that_comes_late_and_outlives_one_that_dies(site):
    first, port = await site.station("--servers", 1), free_port()
    agent = await site.agent([first.address, f"127.0.0.1:{port}"], "camera", spread=True)
    await serve_until(agent, lambda: calls(first))
    late = await site.station("--servers", 1, port=port)
    await serve_until(agent, lambda: calls(late))
    before = calls(first), calls(late)
    await serve_until(agent, lambda: calls(first) > before[0] + 3 and calls(late) > before[1] + 3)
    first.kill()
    before = calls(late)
    await serve_until(agent, lambda: calls(late) > before + 10)


@pytest.mark.slow
async def test_spread_goes_on_without_a_station_that_withdraws_its_token(site, tmp_path, caplog):
    tokens = tmp_path / "tokens.txt"
    token = execute("whittle-edge", "token", "camera", "--tokens", tokens).stdout.strip()
    closed = await site.station("--servers", 1, "--tokens", tokens)
    other = await site.station("--servers", 1)
    addresses = [closed.address, other.address]
    with pytest.raises(InputError, match="token"):
        await site.agent(addresses, "stranger", spread=True)
    agent = await site.agent(addresses, "camera", spread=True, token=token)
    await serve_until(agent, lambda: calls(closed) and calls(other))
    execute("whittle-edge", "token", "camera", "--tokens", tokens, "--revoke")
    closed.send_signal(signal.SIGHUP)
    await until(lambda: "a station is given up" in caplog.text)
    before = calls(other)
    await serve_until(agent, lambda: calls(other) > before + 10)
