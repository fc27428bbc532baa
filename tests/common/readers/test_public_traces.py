"""The public traces read as their authors published them."""

import csv
import gzip
import math
from datetime import datetime, timedelta

import numpy as np

from tests.support import public_data
from whittle_common.model.scenario import Scenario
from whittle_common.readers.devices import read_devices, read_sites
from whittle_common.readers.radio import read_radio
from whittle_common.readers.tasks import read_tasks


def records(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", newline="") as file:
        return list(csv.DictReader(file))


def triples(tasks):
    return sorted(zip(tasks.arrival, tasks.deadline, tasks.subtasks, strict=True))


def test_milans_relative_deadlines_are_durations():
    path = public_data("topo4mec/milan.csv")
    mapping = "user=SrcName,arrival=GenerationTime,duration=DDL,subtasks=TaskSize"
    tasks = read_tasks(Scenario(tasks=path, map=mapping, slot_seconds=1, subtask_size=4))
    rows = [[float(row[k]) for k in ("GenerationTime", "DDL", "TaskSize")] for row in records(path)]
    assert len(tasks.names) == 7
    assert triples(tasks) == sorted((at, at + ddl - 1, math.ceil(b / 4)) for at, ddl, b in rows)


def test_azures_requests_span_57_minutes():
    path = public_data("azure/AzureLLMInferenceTrace_code.csv")
    mapping = "arrival=TIMESTAMP,subtasks=ContextTokens"
    tasks = read_tasks(Scenario(tasks=path, map=mapping, slot_seconds=1, duration=5))
    assert (len(tasks.arrival), tasks.arrival[0], tasks.arrival[-1] // 60) == (8819, 0, 57)
    assert tasks.subtasks.tolist() == [int(row["ContextTokens"]) for row in records(path)]


def test_charging_visits_end_at_their_departures_across_a_clock_change():
    path = public_data("acn/2019-09-01 2019-12-31.csv.gz")
    mapping = "user=station_id,deadline=departure,subtasks=delivered_energy (kWh)"
    rows = records(path)
    start = min(datetime.fromisoformat(row["arrival"]) for row in rows)

    def slot(text):
        return (datetime.fromisoformat(text) - start) // timedelta(minutes=5)

    assert triples(read_tasks(Scenario(tasks=path, map=mapping, slot_seconds=300))) == sorted(
        (slot(r["arrival"]), slot(r["departure"]), math.ceil(float(r["delivered_energy (kWh)"])))
        for r in rows
    )


def test_melbourne_has_125_sites_and_816_users():
    sites = read_sites(Scenario(sites=public_data("eua/site-optus-melbCBD.csv")))
    devices = read_devices(Scenario(devices=public_data("eua/users-melbcbd-generated.csv")))
    assert (len(sites.names), sites.names[0], devices.count) == (125, "10003026", 816)


def test_the_phone_logs_give_plausible_gains_and_one_line_of_report(caplog):
    logs = read_radio(Scenario(channel=public_data("gnettrack")))
    gains_db = np.concatenate([log.values for log in logs])
    assert (len(logs), len(caplog.records)) == (4, 1)
    assert -150 < gains_db.min() < gains_db.max() < -60


def test_a_mahimahi_trace_keeps_every_packet():
    _, verizon = read_radio(Scenario(channel=public_data("mahimahi")))
    packets = len(public_data("mahimahi/Verizon-LTE-short.up").read_text().split())
    assert (len(verizon.values), verizon.values.sum()) == (140, packets * 1500 * 8)
