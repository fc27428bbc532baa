"""Files as they are published are read with no flags, and --map needs no script."""

import json
import uuid
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import write
from whittle_common.model.scenario import Scenario
from whittle_common.readers.formats import source
from whittle_common.readers.movement import read_movement
from whittle_common.readers.tasks import read_tasks
from whittle_edge import InputError, simulate

SAMPLES = Path(__file__).with_name("samples")
START = datetime(2031, 3, 2, 23, 59)
FIXES = [(60 * n, round(39.9012 + n / 1000, 4), round(116.4034 + n / 500, 4)) for n in range(4)]
PLT = "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8\n0\n"
TASKS = "user,arrival,duration,subtasks\n"


def tracks(path, **flags):
    """By user: (second, latitude, longitude)."""
    fixes = read_movement(Scenario(movement=path, **flags))
    rows = np.column_stack([fixes.times, fixes.places.north, fixes.places.east])
    parts = (list(map(tuple, own.tolist())) for own in np.split(rows, fixes.first[1:]))
    return dict(zip(fixes.names, parts, strict=True))


def lines(form, fixes=FIXES):
    return "".join(
        form.format(t=START + timedelta(seconds=s), unix=19 * 10**8 + s, lat=lat, lon=lon) + "\n"
        for s, lat, lon in fixes
    )


def plt(fixes):
    return PLT + lines("{lat},{lon},0,-777,47909.9,{t:%Y-%m-%d,%H:%M:%S}", fixes)


def placed(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    return write(path, text)


@pytest.mark.parametrize(
    ("text", "user"),
    [
        (lines("7,{t},{lon},{lat}"), "7"),
        (lines("7\t{t:%Y-%m-%dT%H:%M:%SZ}\t{lat}\t{lon}\t22"), "7"),
        (lines("7 {unix} {lon} {lat} 1 35"), "7"),
        (lines("7;{t}.25+01;POINT({lat} {lon})"), "7"),
        (lines("{lat} {lon} 1 {unix}", FIXES[::-1]), "input"),
        (plt(FIXES), "input"),
        (lines("{lat:.5e};{lon:.6e};1.0;{unix}.0"), "input"),
        ("Time,Lat,Lon,Date\n" + lines("{t:%H:%M:%S},{lat},{lon},{t:%Y%m%d}"), "input"),
    ],
    ids=[
        "T-Drive",
        "latitude first",
        "Unix time",
        "Rome",
        "Cabspotting",
        "GeoLife",
        "saved again",
        "a date",
    ],
)
def test_a_track_is_the_same_in_every_layout(saved, text, user):
    assert tracks(saved(text)) == {user: FIXES}


def test_an_order_that_the_values_leave_open_is_told_with_its_cure(saved, caplog):
    path = saved(lines("7,{t},{lat},{lon}", [(s, lat, lon - 100) for s, lat, lon in FIXES]))
    assert tracks(path)["7"][0][2] == 39.9012
    cure = caplog.messages[0].partition("--no-header --map ")[2]
    assert tracks(path, no_header=True, map=cure)["7"][0][1] == 39.9012


def test_geolife_has_a_folder_for_each_user(tmp_path):
    for user in ("000", "017"):
        placed(tmp_path / f"Data/{user}/Trajectory/1.plt", plt(FIXES[:1]))
        placed(tmp_path / f"Data/{user}/Trajectory/2.plt", plt(FIXES[1:]))
    write(tmp_path / "Data/017/labels.txt", "Start Time\tEnd Time\tMode\n")
    assert tracks(tmp_path) == tracks(tmp_path / "Data") == {"000": FIXES, "017": FIXES}
    for folder in ("Data/017", "Data/017/Trajectory"):
        assert tracks(tmp_path / folder) == {"017": FIXES}


def test_a_folder_of_taxis_may_hold_an_index_and_empty_files(tmp_path, caplog):
    for name in ("new_a", "new_b"):
        write(tmp_path / f"{name}.txt", lines("{lat} {lon} 0 {unix}"))
    write(tmp_path / "_cabs.txt", '<cab id="a" updates="4"/>\n')
    write(tmp_path / "new_c.txt", "")
    assert tracks(tmp_path) == {"new_a": FIXES, "new_b": FIXES}
    assert len(caplog.messages) == 2 and "1 empty file" in caplog.text


@pytest.mark.parametrize(
    ("name", "fixes"), [("sumo_wide.csv", [4, 2, 3]), ("sumo_empty_steps.csv", [3, 3])]
)
def test_sumos_tables_give_every_vehicle(name, fixes, caplog):
    assert list(map(len, tracks(SAMPLES / name).values())) == fixes
    assert not caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "time;id;x;y\n0;;;\n1;car;5;6\n1;ann;7;8\n2;car;9;6\n2;ann;7;9\n",
        "timestep_time;vehicle_id;vehicle_x;vehicle_y;person_id;person_x;person_y\n"
        "0;;;;;;\n1;car;5;6;;;\n1;;;;ann;7;8\n2;car;9;6;;;\n2;;;;ann;7;9\n",
    ],
)
def test_so_do_those_with_plain_headings_or_with_persons(saved, text):
    assert tracks(saved(text)) == {"ann": [(0, 8, 7), (1, 9, 7)], "car": [(0, 6, 5), (1, 6, 9)]}


def test_azures_calls_arrive_at_their_end_less_their_duration():
    tasks = read_tasks(Scenario(tasks=SAMPLES / "end_time.csv"))
    assert (tasks.arrival.tolist(), tasks.names) == ([0, 2, 8, 25], ["blue", "red"])
    assert tasks.deadline.max() <= 48


def test_one_may_take_no_time_or_begin_before_the_trace(tasks_in):
    text = "app,func,end_timestamp,duration\na,f,1.5,4.0\na,f,2.0,0.0\n"
    assert tasks_in(text) == [(0, 3, 4), (4, 4, 0)]


def test_an_end_that_is_mapped_as_the_arrival_is_pointed_out(tasks_in, caplog):
    tasks_in("end_time,duration,subtasks\n9,4,1\n", map="arrival=end_time")
    assert "--map arrival=end_time-DURATION" in caplog.text


def test_counts_by_the_minute_give_a_task_for_each_call():
    tasks = read_tasks(Scenario(tasks=SAMPLES / "per_minute.csv"))
    assert np.bincount(tasks.arrival // 60).tolist() == [3, 6, 4, 2, 3, 5]
    assert (tasks.names, np.bincount(tasks.user).tolist()) == (
        ["mail", "resize", "scan"],
        [6, 10, 7],
    )
    assert tasks.arrival[tasks.user == 2].tolist() == [60, 72, 84, 96, 108, 240, 270]


def test_calls_past_the_limit_cost_whole_minutes_and_say_so(monkeypatch, caplog):
    monkeypatch.setattr(source, "ROWS", 14)
    assert len(read_tasks(Scenario(tasks=SAMPLES / "per_minute.csv")).arrival) == 13
    assert "only the first 3 of 6 minutes" in caplog.text


def interval(start, rate, **more):
    return {
        "streams": [{}],
        "sum": {"start": start, "bits_per_second": rate, "omitted": False} | more,
    }


def test_iperf3_is_a_channel(link_in):
    assert link_in((SAMPLES / "iperf3.json").read_text()) == ("rate_bps", [8e6, 2e6, 12e6, 5e6])


def test_its_warm_up_is_passed_over_and_a_reverse_test_is_pointed_out(link_in, caplog):
    intervals = [interval(0, 1e6, omitted=True), interval(0, 8e6), interval(1, 4e6)]
    text = json.dumps({"start": {"test_start": {"reverse": 1}}, "intervals": intervals}, indent=1)
    assert link_in(text) == ("rate_bps", [8e6, 4e6])
    assert "downlink" in caplog.text and "1 interval(s)" in caplog.text


def test_its_stream_of_events_ends_in_a_sum_that_is_no_reading(link_in):
    events = [("start", {}), ("interval", interval(0, 8e6)), ("interval", interval(1, 4e6))]
    events.append(("end", interval(0, 6e6)))
    text = "".join(json.dumps({"event": name, "data": data}) + "\n" for name, data in events)
    assert link_in(text) == ("rate_bps", [8e6, 4e6])


def test_parquet_may_name_users_by_uuid():
    tasks = read_tasks(Scenario(tasks=SAMPLES / "uuid.parquet"))
    assert len(tasks.arrival) == 3 and len({uuid.UUID(name) for name in tasks.names}) == 2


def test_sparks_folders_are_read_wherever_a_file_is():
    assert simulate(tasks=SAMPLES / "spark_tasks").summary["tasks"] == 3
    summary = simulate(movement=SAMPLES / "spark_out", hex_sites=7).summary
    assert [summary[key] for key in ("users", "slots", "completed", "tasks")] == [2, 61, 15, 18]


def test_its_partitions_are_columns_and_its_markers_are_no_data(tmp_path):
    header = "arrival,duration,subtasks\n"
    placed(tmp_path / "day=1/user=ana%2F1/part-00000-c0.csv", header + "0,5,6\n")
    placed(tmp_path / "day=1/user=ana%2F1/.part-00000-c0.csv.crc", "crc\0")
    placed(tmp_path / "day=1/user=ben/part-00000-c0.csv", header)
    placed(tmp_path / "day=2/user=ben/part-00001-c0.csv", header + "4,2,3\nsoon,1,1\n")
    write(tmp_path / "_SUCCESS", "")
    with pytest.raises(InputError, match=r"row 3 of day=2/user=ben/part-00001-c0.csv, column arr"):
        read_tasks(Scenario(tasks=tmp_path))
    tasks = read_tasks(Scenario(tasks=tmp_path, skip_bad_rows=True))
    assert (tasks.names, tasks.arrival.tolist()) == (["ana/1", "ben"], [0, 4])


def test_parts_without_users_are_one_track(tmp_path):
    for number in (0, 1):
        text = "time,lat,lon\n" + lines("{t},{lat},{lon}", FIXES[number::2])
        placed(tmp_path / f"walk/part-0000{number}.csv", text)
    assert tracks(tmp_path / "walk") == {"walk": FIXES}


def test_a_folder_of_different_tables_is_refused(tmp_path):
    write(tmp_path / "a.csv", TASKS + "a,0,1,1\n")
    write(tmp_path / "b.csv", "user,cpu_ghz\na,1\n")
    with pytest.raises(InputError, match=r"b\.csv is no part of the same table"):
        read_tasks(Scenario(tasks=tmp_path))


def test_a_runs_own_tasks_count_slots_and_keep_a_users_order(tasks_in):
    text = TASKS.strip() + ",saving_mj,unfinished\na,3,9,8,,0\na,3,2,4,,0\n"
    flags = {"slot_seconds": 2, "subtask_size": 4, "map": "arrival=When", "unit": "arrival=ms"}
    assert tasks_in(text, **flags) == [(3, 11, 8), (3, 4, 4)]


@settings(max_examples=40, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 90_000), st.integers(1, 9000)), min_size=1, max_size=6),
    st.sampled_from(
        [
            ("end-time,took_ms", lambda ms: (ms + 10**9) / 1000),
            ("end-time (ms),took_ms", lambda ms: ms + 10**9),
            ("end-time,took_ms", lambda ms: ms + 19 * 10**11),
            ("end-time,took_ms", lambda ms: f"{START + timedelta(milliseconds=ms)}+02:00"),
        ]
    ),
)
def test_a_difference_heeds_each_columns_unit(tasks_in, calls, spelling):
    header, spelt = spelling
    text = f"{header},subtasks\n" + "".join(f"{spelt(at + took)},{took},1\n" for at, took in calls)
    names = f"arrival={header.replace(',', '-')},duration=took_ms"
    read = [task[0] for task in tasks_in(text, map=names, slot_seconds=0.001, slots=1)]
    starts = sorted(at for at, _ in calls)
    assert [slot - read[0] for slot in read] == [at - starts[0] for at in starts]


@pytest.mark.parametrize(
    ("text", "names", "task"),
    [
        ("arrival,to,a,b\n2,9,3,4\n", "duration=to-arrival,subtasks=a+b", (2, 8, 7)),
        (
            "arrival,to,a\n2031-03-02 23:59:58,2031-03-03 00:00:05,3\n",
            "duration=to-1,subtasks=a",
            (0, 6, 3),
        ),
        ("end,duration\n9,4\n", "arrival=end-duration,subtasks=duration", (5, 8, 4)),
        ("arrival;duration;a;b\n1;2;0,5;1,25\n", "subtasks=a+b", (1, 2, 2)),
        ("arrival,duration,a,b,a-b\n0,1,9,2,4\n", "subtasks=a-b", (0, 0, 4)),
        ("arrival,duration,shape\n0,1,640x480\n", "subtasks=shape:2", (0, 0, 480)),
    ],
)
def test_map_makes_a_column_of_others(tasks_in, text, names, task):
    assert tasks_in(text, map=names, slot_seconds=1) == [task]


@pytest.mark.parametrize("theirs", ["a*b", "a+b+a", "__import__('os')", "a-nothing"])
def test_map_evaluates_nothing_else(tasks_in, theirs):
    with pytest.raises(InputError, match="has no column"):
        tasks_in("arrival,duration,a,b\n0,1,2,3\n", map={"subtasks": theirs})


def test_a_bad_cell_in_a_sum_is_a_bad_row(tasks_in):
    text, names = "arrival,duration,a,b\n0,1,2,3\n1,1,2,x\n", "subtasks=a+b"
    with pytest.raises(InputError, match="row 3, column b: 'x' is not a number"):
        tasks_in(text, map=names)
    assert tasks_in(text, map=names, skip_bad_rows=True) == [(0, 0, 5)]
