"""A burst of many items takes few stints and messages, and holds up nothing that is urgent."""

import threading

import pytest

from tests.agent.application.faulty_cell import ANYWHERE, Cell, items
from tests.agent.application.test_scheduling import acquainted
from whittle_common.work import values
from whittle_common.work.batches import CALL_S, Job
from whittle_common.work.handler_set import HandlerSet
from whittle_common.work.handlers import HANDLERS, Handler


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


def test_a_job_stops_after_the_item_in_hand_when_another_thread_cuts_its_budget(monkeypatch):
    reached, cut = threading.Event(), threading.Event()

    def model(item):
        if item == 1:
            reached.set()
            assert cut.wait(60)
        return item

    monkeypatch.setitem(HANDLERS, ANYWHERE.name, Handler(ANYWHERE.name, model, model, None))
    job, ran = Job(ANYWHERE.name, list(map(values.encode, range(5))), 600), []
    thread = threading.Thread(target=lambda: ran.extend(HandlerSet(on_device=True).run(job)))
    thread.start()
    assert reached.wait(60)
    job.budget_s = 0
    cut.set()
    thread.join()
    assert ran[0].results == job.items[:2]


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
