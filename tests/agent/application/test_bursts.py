"""A burst of many items takes few stints and messages, and holds up nothing that is urgent."""

import asyncio
import threading
import time
from types import SimpleNamespace

import pytest

from tests.agent.application.faulty_cell import Cell, items
from tests.agent.application.test_scheduling import acquainted
from tests.support import free_port, until
from whittle_common.work.batches import CALL_S
from whittle_common.work.handlers import HANDLERS, Handler
from whittle_edge import Agent


def stints_of(agent, monkeypatch):
    """Grows by the number of results each time that the device's thread reports."""
    counts, report = [], agent.device.back_from_device

    def counted(chunk, outcome, *rest):
        counts.append(len(outcome.results))
        report(chunk, outcome, *rest)

    monkeypatch.setattr(agent.device, "back_from_device", counted)
    return counts


def without_edge(cell):
    agent = acquainted(cell, 0.04, 0.005)
    cell.restart(away_s=1000)
    return agent


def test_the_devices_thread_does_several_slow_items_before_it_reports(monkeypatch):
    cell = Cell()
    agent = without_edge(cell)
    stints = stints_of(agent, monkeypatch)
    record = agent.submit(101, items(100, 0.04, 0.005), 5)
    cell.clock.run(107)
    assert record["outcome"].on_time
    assert sum(stints) == 100 and len(stints) < 25


@pytest.mark.parametrize("after_s", [0.01, 0.13, 0.3, 0.52])
def test_an_urgent_item_waits_only_for_the_item_in_hand(after_s):
    cell = Cell()
    agent = without_edge(cell)
    agent.submit(101, items(100, 0.04, 0.005), 50)
    urgent = agent.submit(101 + after_s, items(1, 0.04, 0.005), 0.11)
    cell.clock.run(107)
    assert urgent["outcome"].on_time


def test_a_missed_burst_keeps_all_that_the_device_finished_in_time():
    cell = Cell()
    record = without_edge(cell).submit(101, items(100, 0.04, 0.005), 1)
    cell.clock.run(103)
    assert record["outcome"].sources.count("device") >= 23


@pytest.mark.parametrize("quick", [1, 4, 9])
def test_results_that_were_made_before_a_very_slow_item_are_not_lost_with_it(quick):
    cell = Cell()
    work = items(quick, 0.04, 0.005) + items(20, 5, 0.005)
    record = without_edge(cell).submit(101, work, 1)
    cell.clock.run(103)
    assert record["outcome"].results == record["labels"][:quick] + [None] * 20


def test_the_edge_is_not_kept_idle_by_what_the_thread_holds():
    cell = Cell()
    record = acquainted(cell, 0.04, 0.005).submit(101, items(400, 0.04, 0.005), 60)
    cell.clock.run(110)
    assert record["took_s"] < 1.15 * 400 / (1 / 0.04 + 2 / 0.005)


def test_a_burst_travels_in_long_chunks_and_runs_in_short_calls():
    cell = Cell()
    record = acquainted(cell, 0.04, 0.005).submit(101, items(400, 0.04, 0.005), 3)
    cell.clock.run(110)
    assert record["outcome"].on_time
    assert cell.edge_s / cell.seen["calls"] < 1.5 * CALL_S
    assert cell.seen["frames down"] < cell.seen["calls"] / 2


def test_a_frame_gets_a_server_between_the_calls_of_another_devices_chunk():
    cell = Cell(servers=1)
    burst, camera = acquainted(cell, 0.04, 0.005), cell.agent()
    burst.submit(101, items(2000, 0.04, 0.005), 20)
    frames = [camera.submit(101 + n * 0.237, items(1, 1, 0.005), 0.05) for n in range(1, 20)]
    cell.clock.run(107)
    assert all(frame["outcome"].on_time for frame in frames[1:])


@pytest.fixture
def gate(monkeypatch):
    """The handler "gated" takes 15 ms an item, and waits at the item "gate" until it opens."""
    gate = SimpleNamespace(reached=threading.Event(), opens=threading.Event(), ran=[])

    def model(item):
        gate.ran.append(item)
        time.sleep(0.015)
        if item == "gate":
            gate.reached.set()
            assert gate.opens.wait(60)
        return item

    monkeypatch.setitem(HANDLERS, "gated", Handler("gated", model, model, None))
    yield gate
    gate.opens.set()


async def at_the_gate(agent, gate):
    """A submission whose stint has come to the gate."""
    await agent.submit("gated", ["first"], deadline_s=60)
    burst = asyncio.ensure_future(agent.submit("gated", [0, "gate", *range(2, 20)], deadline_s=60))
    await until(gate.reached.is_set)
    return burst


async def test_a_real_thread_is_called_back_for_an_urgent_item(gate):
    async with Agent(f"127.0.0.1:{free_port()}") as agent:
        burst = await at_the_gate(agent, gate)
        urgent = asyncio.ensure_future(agent.submit("gated", ["urgent"], deadline_s=30))
        await until(lambda: agent._device.own_work.job.budget_s < 0.03)
        gate.opens.set()
        assert (await burst).on_time and (await urgent).on_time
    assert gate.ran == ["first", 0, "gate", "urgent", *range(2, 20)]


async def test_closing_keeps_what_a_real_thread_made_before_it_got_stuck(gate):
    async with Agent(f"127.0.0.1:{free_port()}") as agent:
        burst = await at_the_gate(agent, gate)
    assert (await burst).results == [0] + [None] * 19


def test_a_device_whose_loop_is_slow_to_hear_its_thread_reports_less_often(monkeypatch):
    cell = Cell()
    agent = without_edge(cell)
    worked = agent._worked

    def late(*report):
        cell.clock.at(cell.clock.now + 0.08, agent.wake, worked, *report)

    monkeypatch.setattr(agent, "_worked", late)
    # With a report after each item it would take 12 s, and with one each quarter second 5.5 s.
    record = agent.submit(101, items(100, 0.04, 0.005), 5)
    cell.clock.run(107)
    assert record["outcome"].on_time
