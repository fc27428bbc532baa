"""An agent with two stations: the failover on a hand-driven clock, and real processes."""

import asyncio
import math
import re
import signal
import socket
import time
from collections import Counter

import pytest

from tests.agent.application import models
from tests.faults.fault_simulator import BrokenPromise
from tests.faults.two_stations import TwoStations
from tests.support import PATIENCE_S, ROOT, free_port, until, wait_for
from user_agent.connection.client import connect
from user_agent.connection.dialing import Dialer
from user_agent.connection.failover import Failover
from user_agent.connection.session import AgentSession
from user_agent.fleet.fleet import Fleet
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.program.connection import QUICK_KEEPALIVE, client_options
from whittle_common.program.tls import TlsFiles
from whittle_common.readers.loading import load_world
from whittle_edge import Agent

PACE = ("--pace", 0.1)


def route_at_second():
    failover = Failover(2)
    failover.failed(0.0)
    failover.joined()
    return failover


def test_each_station_is_tried_in_order_before_any_pause():
    failover, tried = Failover(3), []
    for _ in range(4):
        failover.failed(0.0)
        tried.append((failover.current, failover.exhausted))
    assert tried == [(1, False), (2, False), (0, True), (1, True)]


def test_a_break_starts_the_five_steady_seconds_again():
    failover = route_at_second()
    failover.observe(0, True, 10.0)
    failover.observe(0, False, 14.0)
    assert failover.due == math.inf
    failover.observe(0, True, 14.5)
    failover.advance(19.4)
    assert failover.current == 1
    failover.advance(19.5)
    assert (failover.current, failover.due) == (0, math.inf)


def test_a_station_that_keeps_relapsing_is_trusted_ever_later_until_it_lasts():
    failover, now, waits = route_at_second(), 0.0, []
    for lasts_s in (1, 1, 1, 1, 1, 1, 1, 61, 1):
        failover.observe(0, True, now)
        waits.append(failover.due - now)
        now = failover.due
        failover.advance(now)
        failover.joined()
        now += lasts_s
        failover.failed(now)
        failover.joined()
    assert waits == [5, 10, 20, 40, 80, 160, 320, 320, 5]


def test_with_a_second_station_a_silent_one_is_allowed_less_than_two_seconds():
    options = dict(client_options(QUICK_KEEPALIVE))
    waits = (options["grpc.keepalive_timeout_ms"], options["grpc.http2.ping_timeout_ms"])
    assert options["grpc.keepalive_time_ms"] + max(waits) < 2000


@pytest.mark.parametrize("given", ["a:1,[::1]:2", " a:1 , [::1]:2, ", ["a:1", "[::1]:2", "a:1"]])
def test_stations_are_listed_with_commas_or_in_a_list(given):
    assert Dialer(given, TlsFiles()).addresses == [("a", 1), ("::1", 2)]


@pytest.mark.parametrize("given", ["", [], "a:1,b", "a,b:1", 50051, [("a", 1)]])
def test_a_list_with_a_wrong_address_is_refused(given):
    with pytest.raises(InputError, match="the server's address must be"):
        Dialer(given, TlsFiles())


def stations_joined(agent):
    return re.findall(r"joined (\S+) at", agent.log)


@pytest.mark.parametrize(
    "sent", [signal.SIGKILL, pytest.param(signal.SIGSTOP, marks=pytest.mark.slow)]
)
def test_an_agent_turns_to_the_second_station_and_comes_back(processes, sent):
    port = free_port()
    first, second = processes.server(*PACE, port=port), processes.server(*PACE, "--policy", "edf")
    agent = processes.agent(f"{first.address},{second.address}", "a", "--count", 6)
    agent.says("joined")
    assert second.metrics()["agents_connected"] == 0
    first.send_signal(sent)
    second.holds(6)
    second.reaches("tasks_total:completed", 1)
    if sent is signal.SIGKILL:
        first.wait()
        first = processes.server(*PACE, port=port)
    first.send_signal(signal.SIGCONT)
    wait_for(lambda: len(stations_joined(agent)) >= 3)
    second.holds(0)
    first.reaches("grants_total", first.metrics()["grants_total"] + 1)
    assert stations_joined(agent)[:3] == [first.address, second.address, first.address]
    assert f"no link to {first.address}, turning to {second.address}" in agent.log
    assert "working locally" not in agent.log
    agent.terminate()
    assert (agent.wait(), "Traceback" in agent.log) == (0, False)


def test_an_agent_gives_up_only_when_every_station_refuses_it(processes):
    small, large = (processes.server(*PACE, "--max-users", most) for most in (1, 2))
    both = f"{small.address},{large.address}"
    fits = processes.agent(both, "a", "--count", 2, "--per-stream", 2)
    fits.says(f"joined {large.address}")
    assert "it takes 1 users" in fits.log
    too_many = processes.agent(both, "b", "--count", 3, "--per-stream", 3)
    assert too_many.wait() == 2
    assert re.search("error: .*takes 1 users.*takes 2 users", too_many.log)


@pytest.mark.parametrize("seeds", [range(8), pytest.param(range(8, 100), marks=pytest.mark.slow)])
def test_the_promises_hold_across_failovers_and_changes_of_rules(seeds):
    seen = sum((TwoStations(seed).run() for seed in seeds), Counter())
    assert min(seen["failovers"], seen["returns"], seen["changes"], seen["grants used"]) > 0


def test_the_simulator_catches_a_device_that_keeps_its_token_between_stations(monkeypatch):
    def moved(session, secret, now):
        for stream in sorted(session.joined):
            session.dropped(stream, now)

    monkeypatch.setattr(AgentSession, "moved", moved)
    with pytest.raises(BrokenPromise, match="counted twice"):
        for seed in range(100):
            TwoStations(seed).run()


@pytest.mark.slow
async def test_real_work_that_a_crashed_station_held_is_done_by_the_second(processes):
    def station(port=0):
        return processes.server("--handlers", models.__name__, "--servers", 1, port=port, cwd=ROOT)

    first, second = station(port := free_port()), station()
    async with Agent([first.address, second.address], id="phone") as agent:
        naps = [0.1 + number / 1000 for number in range(20)]
        submitted = asyncio.create_task(agent.submit("nap", naps, deadline_s=120))
        await asyncio.to_thread(first.reaches, "batches_total:done", 2)
        first.kill()
        outcome = await submitted
        assert (outcome.on_time, outcome.results) == (True, naps)
        assert second.metrics()["batches_total:done"] > 0

        first = await asyncio.to_thread(station, port)
        await asyncio.to_thread(first.holds, 1)
        await asyncio.to_thread(second.holds, 0)
        assert (await agent.submit("mirror", [b"back"], deadline_s=60)).results == [b"back"]
        assert first.metrics()["batches_total:done"] == 1


async def test_a_stream_that_is_still_dialling_stops_with_its_client():
    # It never answers, like the address of a machine that is gone.
    with socket.create_server(("127.0.0.1", 0)) as mute:
        dialer = Dialer(f"127.0.0.1:{mute.getsockname()[1]}", TlsFiles())
        before = asyncio.all_tasks()
        client = connect(Fleet(load_world(Scenario(users=1))), dialer)
        running = asyncio.create_task(client.run())
        mute.settimeout(PATIENCE_S)
        with (await asyncio.to_thread(mute.accept))[0]:
            client.stop()
            await running
            assert asyncio.all_tasks() == before


async def test_messages_that_came_together_do_not_each_begin_a_slot():
    """Or an agent that needs longer for a slot than its pace would never reach the last."""
    fleet = Fleet(load_world(Scenario(users=1)))
    client = connect(fleet, Dialer("127.0.0.1:1", TlsFiles()), idle_pace_s=0.001)
    slots = []
    for _ in range(20):
        time.sleep(0.002)
        client.apply(client.session.advance)
        slots.append(fleet.slot)
    assert slots == [slots[0]] * 20
    await until(lambda: fleet.slot > slots[0])
    client.stop()
