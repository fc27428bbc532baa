"""Real stations and agents: while some devices make trouble, the others' frames are answered.

Deadlines are generous. benchmarks/isolation.py measures the share on time under tight ones.
"""

import asyncio
import signal
import time

import pytest

from harness.released import LATEST, PRESENT, unpack
from harness.trouble import FRAME_4K_BYTES, filming, order
from harness.troubled_site import Site, peak_mb
from tests.support import until
from whittle_edge import HandlerError

DEADLINE_S = 25
NO_TIME_OUT = ("--handler-timeout", 150)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


# Under stlw, work goes by the slot.
CELLS = pytest.mark.parametrize(
    ("servers", "handler", "policy", "version"),
    [
        (2, "batched", "finish", None),
        slow(1, "plain", "finish", None),
        slow(4, "plain", "edf", None),
        slow(2, "batched", "stlw", None),
        slow(2, "plain", "finish", LATEST),
    ],
)


@pytest.fixture
async def site(processes):
    async with Site(processes) as site:
        yield site


@pytest.fixture
def release(version, tmp_path):
    return unpack(version, tmp_path / "release") if version else PRESENT


async def reaches(station, metric, value=1):
    await until(lambda: station.metrics()[metric] >= value)


async def are_served(cameras, frames=4):
    """So many frames that each sends from now on, and all before them, are on time."""
    began = time.monotonic()
    await until(lambda: all(len(camera.since(began)) >= frames for camera in cameras))
    assert all(frame.on_time for camera in cameras for frame in camera.frames)


async def is_answered_again(agent, handler, deadline_s, **orders):
    async with asyncio.timeout(2 * DEADLINE_S):
        item = order("again", **orders)
        while not (await agent.submit(handler, [item], deadline_s=deadline_s)).on_time:
            await asyncio.sleep(0.05)


async def healthy_cell(site, servers, handler, policy, *flags):
    station = await site.station("--servers", servers, "--policy", policy, *flags)
    options = {"handler": handler, "per_s": 2, "deadline_s": DEADLINE_S}
    return station, await site.cameras(station.address, 2, **options)


@CELLS
async def test_uploads_that_crawl_hold_no_server(site, servers, handler, policy, release):
    station, cameras = await healthy_cell(site, servers, handler, policy)
    faulty = {"size_bytes": 3_900_000, "handler": handler, "per_s": 1, "deadline_s": 600}
    async with filming(cameras):
        await are_served(cameras, 1)
        await site.faulty_cameras(station.address, 5, {"uplink_mbps": 0.5}, release, **faulty)
        if policy != "stlw":
            await reaches(station, "work_memory_bytes", faulty["size_bytes"])
        await are_served(cameras, 6)


async def test_a_4k_frame_that_cannot_arrive_is_stopped_and_delays_no_later_item(site):
    station = await site.station("--servers", 1)
    agent = await site.agent(await site.link(station.address, uplink_mbps=2), "far")
    outcome = await agent.submit("plain", [order("4k", size_bytes=FRAME_4K_BYTES)], deadline_s=4)
    assert (outcome.results, outcome.cause) == ([None], "slow_link")
    await reaches(station, "work_held_total:slow_upload")
    await until(lambda: station.metrics()["work_memory_bytes"] == 0)
    # The rest of that frame would take a minute and a half.
    assert (await agent.submit("plain", [order("small")], deadline_s=DEADLINE_S)).on_time
    assert "its upload could not be in time" in station.log


@CELLS
async def test_results_that_are_not_read_do_not_pile_up(site, servers, handler, policy, release):
    station, cameras = await healthy_cell(site, servers, handler, policy, "--work-memory-mb", 100)
    faulty = {"how": "swell", "what": 3_900_000, "handler": handler, "deadline_s": 600}
    async with filming(cameras):
        await are_served(cameras, 1)
        before_mb = peak_mb(station)
        process = await site.faulty_cameras(
            station.address, 3, {"downlink_mbps": 2}, release, **faulty
        )
        await until(lambda: peak_mb(station) > before_mb + 3)
        # In this time they ask for 240 MB.
        await are_served(cameras, 9)
    assert peak_mb(station) < before_mb + 150
    process.kill()
    await until(lambda: station.metrics()["work_memory_bytes"] == 0)


@CELLS
async def test_a_device_whose_items_kill_workers_is_rested(site, servers, handler, policy, release):
    station, cameras = await healthy_cell(site, servers, handler, policy)
    faulty = {"how": "crash", "handler": handler, "per_s": 4, "deadline_s": 2}
    async with filming(cameras):
        await are_served(cameras, 1)
        await site.faulty_cameras(station.address, 1, release=release, **faulty)
        await reaches(station, "workers_replaced_total", 2)
        await are_served(cameras, 8)
    assert station.metrics()["workers_replaced_total"] <= 6


@pytest.mark.parametrize(("handler", "policy"), [("batched", "finish"), slow("plain", "stlw")])
async def test_items_that_hang_leave_the_others_a_server(site, tmp_path, handler, policy):
    station, cameras = await healthy_cell(site, 2, handler, policy, *NO_TIME_OUT)
    faulty = await site.agent(station.address, "faulty")
    for camera in cameras:
        assert (await camera.agent.submit(handler, [order("a")], deadline_s=DEADLINE_S)).on_time
    async with asyncio.TaskGroup() as group:
        hanging = [order(number, "wait", tmp_path) for number in range(20)]
        work = group.create_task(faulty.submit(handler, hanging, deadline_s=600))
        await until(lambda: any(tmp_path.glob("*.began")))
        async with filming(cameras):
            await are_served(cameras)
        work.cancel()


async def test_one_item_that_kills_its_worker_does_not_shut_its_device_out(site):
    station, cameras = await healthy_cell(site, 2, "plain", "finish")
    async with filming(cameras):
        await are_served(cameras, 1)
        with pytest.raises(HandlerError, match="its worker died"):
            await cameras[0].agent.submit("plain", [order("bad", "crash")], deadline_s=60)
        await are_served(cameras)
    assert station.metrics()["work_held_total:confined"] == 0


async def test_one_large_result_does_not_stall_later_batches_of_small_ones(site):
    station = await site.station("--servers", 2)
    large, *others = [await site.agent(station.address, name) for name in "abc"]

    async def batches():
        items = [order("small", what=0)] * 1000
        work = (agent.submit("plain", items, deadline_s=DEADLINE_S) for agent in others)
        assert all(outcome.on_time for outcome in await asyncio.gather(*work))

    await batches()
    await is_answered_again(large, "plain", DEADLINE_S, how="swell", what=6_000_000)
    await batches()


@pytest.mark.slow
async def test_a_device_with_slow_items_does_not_get_quick_ones_turned_away(site, tmp_path):
    station = await site.station("--servers", 4, *NO_TIME_OUT)
    quick, other = [await site.agent(station.address, name) for name in ("quick", "other")]
    await is_answered_again(quick, "plain", DEADLINE_S)
    for _ in range(2):
        await is_answered_again(other, "plain", DEADLINE_S, what=3)
    held = asyncio.create_task(other.submit("plain", [order("a", "wait", tmp_path)], deadline_s=99))
    await until((tmp_path / "a.began").exists)
    await is_answered_again(quick, "plain", 1)
    (tmp_path / "a.go").touch()
    assert (await held).on_time


@pytest.mark.slow
@pytest.mark.parametrize("handler", ["plain", "batched"])
async def test_what_a_slow_spell_taught_is_unlearnt(site, handler):
    station = await site.station("--servers", 1)
    agent = await site.agent(station.address, "camera")
    for seconds in (0.005, 3, 3):
        await is_answered_again(agent, handler, DEADLINE_S, what=seconds)
    await is_answered_again(agent, handler, 1)


@pytest.mark.slow
@pytest.mark.parametrize("frozen", ["station", "agent"])
async def test_work_goes_on_after_either_end_was_stopped_for_two_seconds(site, frozen):
    station, cameras = await healthy_cell(site, 2, "batched", "finish")
    other = await site.faulty_cameras(station.address, 1, size_bytes=50_000, deadline_s=1)
    process = station if frozen == "station" else other
    async with filming(cameras):
        await reaches(station, "handler_run_seconds_count:plain", 3)
        process.send_signal(signal.SIGSTOP)
        await asyncio.sleep(2)
        process.send_signal(signal.SIGCONT)
        calls = station.metrics()["handler_run_seconds_count:plain"]
        await reaches(station, "handler_run_seconds_count:plain", calls + 10)
        await are_served(cameras)


@pytest.mark.parametrize(
    ("policy", "spread"), [("finish", False), slow("finish", True), slow("stlw", False)]
)
async def test_sigterm_sends_agents_on_and_answers_the_running_call(site, tmp_path, policy, spread):
    flags = ("--servers", 1, "--policy", policy, "--shutdown-grace", 100, *NO_TIME_OUT)
    stations = await asyncio.gather(site.station(*flags), site.station(*flags))
    agent = await site.agent([station.address for station in stations], "camera", spread=spread)
    running = asyncio.create_task(
        agent.submit("plain", [order("running", "wait", tmp_path)], deadline_s=120)
    )
    await until((began := tmp_path / "running.began").exists)
    began.unlink()
    stopping = max(stations, key=lambda station: station.metrics()["servers_busy"])
    stopping.terminate()
    assert (await agent.submit("plain", [order("next")], deadline_s=DEADLINE_S)).on_time
    assert stopping.poll() is None
    (tmp_path / "running.go").touch()
    assert (await running).results == [b"running"]
    assert not began.exists(), "it ran a second time"
    assert await asyncio.to_thread(stopping.wait) == 0
