"""Units come from headings, from --unit and from the size of Unix time, and nonsense is named."""

import math
import re

import numpy as np
import pytest

from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.devices import read_devices
from whittle_common.readers.formats.units import UNITS, named_unit, split_heading


@pytest.mark.parametrize(
    ("column", "unit", "headings"),
    [
        ("time", "ms", "arrival_ms|Time [ms]|timestampMs|TIMESTAMPMS|msec|Milli-seconds"),
        ("time", "us", "Time (microseconds)|t_µs|t (μs)|time in usec|Time (us) of the request"),
        ("time", "ns", "ts_ns|nanoseconds since start"),
        ("time", "min", "Duration (min)|minutes"),
        ("time", "s", "seconds|time_s|Time/sec"),
        ("time", None, "items|status|TIMESTAMP|d|hour|times|days_left|min_duration|Columns|admin"),
        ("rate_bps", "Mbit/s", "throughput_mbps|Rate (Mbit/s)|rateMbps|RATE_MBPS|UL Mb/s"),
        ("rate_bps", "kbit/s", "ul_kbps|Rate_Kbps|kilobits per second"),
        ("rate_bps", "MB/s", "Rate (MB/s)|rate_MBps|megabytes_per_second"),
        ("rate_bps", "B/s", "bytes_per_sec|Rate (B/s)"),
        ("rate_bps", None, "UL_bitrate|jobs|throughput|bits"),
        ("snr_db", "linear", "snr_linear|SNR (lin)"),
        ("saving_mj", "kWh", "delivered_energy (kWh)"),
    ],
)
def test_a_heading_names_its_unit(column, unit, headings):
    for heading in headings.split("|"):
        parts = split_heading(column, heading)
        assert (parts and parts[1].name) == unit, heading


def test_every_unit_is_found_by_its_own_name():
    for column, units in UNITS.items():
        assert [named_unit(column, unit.name) for unit in units] == list(units)


@pytest.mark.parametrize(
    ("heading", "flags"),
    [
        ("throughput_mbps", {"map": "rate_bps=throughput_mbps"}),
        ("Throughput (Mbit/s)", {}),
        ("speed", {"map": "rate_bps=speed", "unit": "rate_bps=Mbit/s"}),
        ("rate_kbps", {"unit": {"rate_bps": "mbps"}}),
    ],
)
def test_megabits_are_not_bits(link_in, heading, flags):
    assert link_in(f"time,{heading}\n0,41.5\n1,38.2\n", **flags) == ("rate_bps", [41.5e6, 38.2e6])


def test_our_own_heading_keeps_our_unit_in_any_case(link_in):
    assert link_in("Time,Rate_Bps\n0,2e6\n") == ("rate_bps", [2e6])


@pytest.mark.parametrize("flags", [{}, {"map": "arrival=arrival_ms"}])
def test_milliseconds_are_not_seconds(tasks_in, caplog, flags):
    text = "arrival_ms,subtasks\n0,4\n1500,6\n2500,3\n"
    assert tasks_in(text, slot_seconds=1, duration=2, **flags) == [(0, 1, 4), (1, 2, 6), (2, 3, 3)]
    assert "read 'arrival_ms' as ms" in caplog.text


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("arrival,deadline,subtasks\n1500,4000,1", {"unit": "arrival=ms"}),
        ("arrival,deadline,subtasks\n1500,4000,1", {"unit": "deadline=ms"}),
        ("arrival_us,deadline_ms,subtasks\n1500000,4000,1", {}),
        ("arrival_s,duration_ms,subtasks\n1.5,3001,1", {}),
        ("arrival_ms,duration,subtasks\n1,4,1", {"unit": "arrival=s"}),
        ("arrival,duration_min,duration_max,subtasks\n1,4,9,1", {"map": "duration=duration_min"}),
    ],
)
def test_each_time_has_its_unit_and_a_deadline_shares_the_arrivals(tasks_in, text, flags):
    assert tasks_in(text, slot_seconds=1, **flags) == [(1, 4, 1)]


def test_a_duration_without_a_unit_beside_milliseconds_is_pointed_out(tasks_in, caplog):
    assert tasks_in("arrival_ms,duration,subtasks\n0,200,1", slot_seconds=1) == [(0, 199, 1)]
    assert "--unit duration=ms" in caplog.text


def test_a_further_column_with_a_unit_is_still_ignored(tasks_in):
    assert tasks_in("arrival,deadline,duration_ms,subtasks\n0,2,9000,1") == [(0, 2, 1)]


@pytest.mark.parametrize("zeros", [3, 6, 9])
def test_unix_time_is_recognised_by_its_size(tasks_in, link_in, zeros):
    start, half, one, later = (
        (1_700_000_000_000 + ms) * 10 ** (zeros - 3) for ms in (0, 500, 1000, 1500)
    )
    text = f"arrival,deadline,subtasks\n{start},{one},4\n{later},{later},6\n"
    assert tasks_in(text, slot_seconds=0.1) == [(0, 10, 4), (15, 15, 6)]
    log = f"Timestamp,ul_sinr\n{start},20\n{half},20\n{one},-40\n{later},-40\n"
    assert link_in(log, map="snr_db=ul_sinr") == ("snr_db", [20, -40])


def test_unix_times_in_two_units_share_an_origin(tasks_in):
    text = "arrival,deadline_s,subtasks\n1700000000500,1700000003,1\n"
    assert tasks_in(text, slot_seconds=0.5) == [(0, 5, 1)]


@pytest.mark.parametrize(
    ("text", "flags", "link"),
    [
        ("time,pl\n0,135\n1,138", {"map": "path_loss_db=pl"}, ("gain_db", [-135, -138])),
        ("time,Path loss (dB)\n0,135\n1,250", {}, ("gain_db", [-135, -math.inf])),
        ("time,snr_linear\n0,100\n1,0", {}, ("snr_db", [20, -math.inf])),
        ("time,g\n0,1e-9", {"map": "gain_db=g", "unit": "gain_db=linear"}, ("gain_db", [-90])),
        ("time,snr_db,path_loss_db\n0,3,100", {}, ("snr_db", [3])),
    ],
)
def test_path_loss_and_linear_levels_have_a_way_in(link_in, text, flags, link):
    assert link_in(text, **flags) == link


def test_devices_have_units_too(saved):
    text = "f (MHz),tx_mw,range_km,size_kB,cell (mWh)\n800,100,0.25,2,10\n"
    names = "cpu_ghz=1,power_dbm=2,distance_m=3,subtask_bits=4,battery_j=5"
    columns = read_devices(Scenario(devices=saved(text), map=names)).columns
    expected = {"cpu_ghz": 0.8, "subtask_bits": 16_000, "power_dbm": 20, "distance_m": 250}
    np.testing.assert_equal(columns, {k: [v] for k, v in (expected | {"battery_j": 36}).items()})


@pytest.mark.parametrize(
    ("column", "value", "advice"),
    [
        ("rate_bps", 40, "typically 40 bit/s.*--unit rate_bps=Mbit/s"),
        ("rate_bps", 13_577, "--unit rate_bps=kbit/s"),
        ("gain_db", 135, "typically 135 dB.*--map path_loss_db="),
        ("gain_db", 1e-9, "--unit gain_db=linear"),
        ("snr_db", 250, "--unit snr_db=linear"),
        ("path_loss_db", -100, "--map gain_db="),
    ],
)
def test_a_link_that_makes_no_sense_names_the_likely_unit(link_in, caplog, column, value, advice):
    link_in(f"time,x\n0,{value}\n", map=f"{column}=x")
    assert re.search(advice, caplog.text)
    caplog.clear()
    link_in(f"time,x\n0,{value}\n", map=f"{column}=x", unit={column: UNITS[column][0].name})
    assert not caplog.text


@pytest.mark.parametrize(("column", "unit"), [("cpu_ghz", "MHz"), ("power_dbm", "mW")])
def test_a_device_that_makes_no_sense_names_the_likely_unit(saved, caplog, column, unit):
    read_devices(Scenario(devices=saved(f"{column}\n200\n")))
    assert f"--unit {column}={unit}" in caplog.text


def test_readings_far_apart_may_be_in_milliseconds(link_in, caplog):
    link_in("time,snr_db\n0,1\n500,2\n1000,3\n")
    assert "--unit time=ms" in caplog.text
    assert link_in("Timestamp,snr_db\n0,1\n500,3\n", unit="time=ms") == ("snr_db", [2])


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("arrival,subtasks\n1700000000000,1", {}, "Unix time in ms; give --slot-seconds"),
        ("arrival,subtasks\n1,1", {"unit": "arrival=ms"}, "need --slot-seconds"),
        ("arrival,subtasks\n1,1", {"unit": "ms"}, "as in arrival=ms"),
        ("arrival,subtasks\n1,1", {"unit": "arival=ms"}, "did you mean 'arrival'"),
        ("arrival,subtasks\n1,1", {"unit": "arrival=Mbps"}, "choose from s, ms, us"),
        ("arrival,subtasks\n2e8,1", {"slot_seconds": 1}, "--unit arrival=ms"),
    ],
)
def test_a_mistake_about_units_is_named(tasks_in, text, flags, message):
    with pytest.raises(InputError, match=message):
        tasks_in(text, duration=2, **flags)
