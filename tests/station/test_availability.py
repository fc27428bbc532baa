"""A station that has lost its workers, or is stopping, sends its agents on."""

import asyncio
import json
import os
import signal

import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from tests.station import gated
from tests.station.gated import lose_workers, start
from tests.station.rpc.raw import OPTIONS
from tests.support import PATIENCE_S, ROOT, Server, fetch, until, wait_for, write
from whittle_edge import Agent

SERVING, NOT_SERVING = HealthCheckResponse.SERVING, HealthCheckResponse.NOT_SERVING


def health(server, service):
    with grpc.insecure_channel(server.address, OPTIONS) as channel:
        request = HealthCheckRequest(service=service)
        return HealthStub(channel).Check(request, timeout=PATIENCE_S).status


async def test_without_workers_a_station_is_alive_but_not_ready_until_one_is_back(
    processes, tmp_path
):
    server = start(processes, gates := tmp_path / "gates")
    async with Agent(server.address, id="camera") as agent:
        await until(lambda: agent.stats().connected)
        with grpc.insecure_channel(server.address, OPTIONS) as channel:
            watch = HealthStub(channel).Watch
            stays, leaves = (watch(HealthCheckRequest(), timeout=PATIENCE_S) for _ in range(2))
            assert (next(stays).status, next(leaves).status) == (SERVING, SERVING)
            leaves.cancel()
            lose_workers(server, gates)
            assert (await asyncio.to_thread(next, stays)).status == NOT_SERVING
        await until(lambda: not agent.stats().connected)
        assert [health(server, name) for name in ("readiness", "liveness")] == [
            NOT_SERVING,
            SERVING,
        ]
        await asyncio.to_thread(server.reaches, "work_held_total:no_workers", 3)
        assert server.metrics()["ready"] == 0
        assert json.loads(fetch(server.page + "state.json"))["not_ready"] == "no worker is ready"
        assert 1 <= server.log.count("held back the work of 'camera' (no_workers)") < 3

        (gates / "broken").unlink()
        (gates / "go").touch()
        await until(lambda: agent.stats().connected)
        assert health(server, "") == SERVING
        assert (await agent.submit("held", [b"x"], deadline_s=PATIENCE_S)).results == [b"x"]


@pytest.mark.slow
async def test_agents_leave_a_station_without_workers_for_the_standby(processes, tmp_path):
    first, standby = start(processes, tmp_path / "a"), start(processes, tmp_path / "b")
    (tmp_path / "b" / "go").touch()
    async with Agent([first.address, standby.address], id="camera") as agent:
        submitted = asyncio.create_task(agent.submit("held", [b"x"], deadline_s=PATIENCE_S))
        await until((tmp_path / "a" / "begun").exists)
        lose_workers(first, tmp_path / "a")
        await asyncio.to_thread(standby.holds, 1)
        await submitted
        assert (await agent.submit("held", [b"y"], deadline_s=PATIENCE_S)).results == [b"y"]


async def test_sigterm_sends_agents_on_at_once_and_answers_the_running_call(processes, tmp_path):
    server = start(processes, gates := tmp_path / "gates", "--shutdown-grace", PATIENCE_S)
    async with Agent(server.address, id="camera") as agent:
        submitted = asyncio.create_task(agent.submit("held", [b"x"], deadline_s=20))
        await until((gates / "begun").exists)
        server.terminate()
        await until(lambda: not agent.stats().connected)
        assert (health(server, ""), server.poll()) == (NOT_SERVING, None)
        (gates / "go").touch()
        assert (await submitted).results == [b"x"]
    assert await asyncio.to_thread(server.wait) == 0


@pytest.mark.parametrize(("grace_s", "signals"), [(0.2, 1), (600, 2)])
async def test_the_end_of_the_grace_or_a_second_signal_stops_a_station_whose_call_goes_on(
    processes, tmp_path, grace_s, signals
):
    server = start(processes, gates := tmp_path / "gates", "--shutdown-grace", grace_s)
    async with Agent(server.address, id="camera") as agent:
        submitted = asyncio.create_task(agent.submit("held", [b"x"], deadline_s=PATIENCE_S))
        await until((gates / "begun").exists)
        for _ in range(signals):
            server.terminate()
            await asyncio.to_thread(server.says, "waiting up to")
        assert await asyncio.to_thread(server.wait, 30) == 0
    assert not (await submitted).on_time
    assert "calls lost" in server.log


async def test_the_charts_go_on_after_a_reload_to_no_servers_during_a_call(processes, tmp_path):
    settings = f'listen = ":0"\nmetrics = ":0"\nhandlers = "{gated.__name__}"\nservers = '
    path = write(tmp_path / "cell.toml", settings + "1")
    options = {"kind": Server, "cwd": ROOT, "env": os.environ | {"GATES": str(tmp_path)}}
    server = processes.start("bs-server", "--config", path, **options).ready()

    def state():
        page = fetch(server.page + "state.json?user=camera")
        return json.loads(page, parse_constant=pytest.fail)

    async with Agent(server.address, id="camera") as agent:
        submitted = asyncio.create_task(agent.submit("held", [b"x"], deadline_s=PATIENCE_S))
        await until((tmp_path / "begun").exists)
        write(path, settings + "0")
        server.send_signal(signal.SIGHUP)
        samples = len(wait_for(lambda: (now := state())["servers"] == 0 and now)["samples"])
        await until(lambda: len(state()["samples"]) >= samples + 2)
        (tmp_path / "go").touch()
        assert (await submitted).results == [b"x"]
    assert "Traceback" not in server.log
