import json
import logging
from types import SimpleNamespace

import pytest

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Station
from bs_server.monitoring.handlers import HandlerStats
from bs_server.monitoring.log_lines import logging_of
from bs_server.work.tally import CallRecord, Hold
from tests.agent.application import models
from tests.support import ROOT, fetch
from whittle_common.model.scenario import Scenario
from whittle_common.work.handlers import HANDLERS
from whittle_edge import Agent, HandlerError


@pytest.fixture
def station():
    return Station(Scenario(), ServerSettings(pace=1), 1, {"nap": HANDLERS["nap"]})


def series(stats):
    return {
        (sample.name.removeprefix("whittle_edge_handler_"), *sample.labels.values()): sample.value
        for family in stats.collect()
        for sample in family.samples
    }


def test_the_page_has_the_means_of_the_last_ten_seconds_and_the_metrics_the_totals(station):
    stats, called = HandlerStats(station, None), station.scheduler.tally.called
    called(CallRecord("nap", "v1", items=100, queued_s=[5.0], run_s=9.0))
    for second in range(12):
        if second == 5:
            called(CallRecord("nap", "v1", items=3, queued_s=[0.01, 0.02], run_s=0.1))
            called(CallRecord("nap", "v2", items=5, queued_s=[0.06], run_s=0.3))
        stats.sample(second)
    (row,) = stats.rows()
    means = [row[key] for key in ("calls", "calls_per_s", "batch_items", "queue_ms", "run_ms")]
    assert means == pytest.approx([3, 0.2, 4, 30, 200])
    found = series(stats)
    assert (found["calls_total", "nap", "v1"], found["calls_total", "nap", "v2"]) == (2, 1)
    assert (found["batch_items_sum", "nap"], found["queue_seconds_count", "nap"]) == (108, 4)
    assert found["run_seconds_bucket", "nap", "0.25"] == 1


def test_series_do_not_grow_with_the_versions_that_have_come_and_gone(station):
    stats, counts = HandlerStats(station, None), []
    for version in range(100):
        station.scheduler.tally.called(CallRecord("nap", str(version), 1, [0.0], 0.0))
        counts.append(len(series(stats)))
    assert counts[10] == counts[-1]
    assert series(stats)["calls_total", "nap", "99"] == 1


async def test_each_hold_and_a_starved_handler_are_logged_once_with_the_reason(station, caplog):
    service, tally = SimpleNamespace(on_slot=[]), station.scheduler.tally
    tally.by_handler["nap"].is_starved = True
    with caplog.at_level(logging.INFO), logging_of(station, service):
        for _ in range(50):
            for why in Hold:
                tally.held(why, "cam\n1")
            for listener in service.on_slot:
                listener(1.0, 0.0)
    assert caplog.messages[:-1] == [
        f"held back the work of 'cam\\n1' ({why}): {why.text}" for why in Hold
    ]
    assert "'nap' is starved" in caplog.messages[-1]
    assert series(HandlerStats(station, None))["starved", "nap"] == 1


async def test_a_real_station_counts_calls_errors_and_versions_by_handler(processes):
    server = processes.server("--handlers", models.__name__, "--servers", 1, cwd=ROOT)
    async with Agent(server.address, id="phone") as agent:
        await agent.submit("nap", [0.05], deadline_s=60)
        with pytest.raises(HandlerError):
            await agent.submit("nap", [0.013], deadline_s=60)
    row = next(r for r in json.loads(fetch(server.page + "state.json"))["handlers"] if r["calls"])
    (version,) = row["versions"]
    assert (row["name"], row["calls"], row["misses"]) == ("nap", 2, {"error": 1})
    metrics = server.metrics()
    assert metrics[f"handler_calls_total:nap:{version}"] == 2
    assert metrics[f"handler_workers:nap:{version}"] == 1
    assert metrics["handler_misses_total:error:nap"] == 1
    assert metrics["handler_run_seconds_sum:nap"] >= 0.063
    assert metrics["handler_run_seconds_count:mirror"] == 0
