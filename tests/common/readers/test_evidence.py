"""A guess needs evidence from the values, and is never made in silence."""

import json
import shlex

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.common.readers.test_published_layouts import SAMPLES, tracks
from whittle_common.model.scenario import Scenario
from whittle_common.readers.loading import load_world, read_inputs
from whittle_edge import simulate
from whittle_edge.cli import commands


def inspected(path, *flags):
    return json.loads(CliRunner().invoke(commands, ["inspect", str(path), *flags, "--json"]).stdout)


def proposed_run(name):
    words = shlex.split(inspected(SAMPLES / name)["command"])[1:]
    return json.loads(CliRunner().invoke(commands, [*words, "--json"]).stdout)


def walk(count):
    steps = np.arange(count)
    return {"time": 30 * steps, "lat": 46.5 + 3e-4 * steps, "lon": 7.25 + 2e-4 * (steps % 3)}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("degrees_xy.csv", {"handovers": 2}),
        ("sumo_metadata.xml", {"handovers": 2}),
        ("sumo_capital.xml", {"handovers": 2}),
        ("uid.csv", {"users": 2}),
        ("trajectory_id.csv", {"users": 3}),
        ("date_and_time.csv", {"slots": 181}),
        ("cab.txt", {"users": 1, "slots": 428}),
        ("walk.plt", {"users": 1, "slots": 181}),
        ("per_minute.csv", {"tasks": 23}),
        ("iperf3.json", {"completed": 2465, "tasks": 2824}),
        ("minus_one.csv", {"tasks": 4}),
        ("minus_one_user.csv", {"tasks": 4, "users": 10}),
        ("spark_tasks", {"tasks": 3, "users": 2}),
        ("wide_city.csv", {"tasks": 111, "completed": 111}),
    ],
)
def test_the_proposed_command_gives_the_right_run(name, expected):
    summary = proposed_run(name)
    assert {key: summary[key] for key in expected} == expected
    assert summary["grants"] > 0


def test_a_slot_suits_both_a_long_span_and_a_short_stay():
    facts = inspected(SAMPLES / "two_seasons.csv")
    assert facts["problem"] is None and "A slot lasts 60 s" in facts["assumed"][0]
    assert facts["span_seconds"] == pytest.approx(166.38 * 86_400, rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        (SAMPLES / "shop.csv").read_text(),
        (SAMPLES / "messages.txt").read_text(),
        "date,temperature,rain\n2031-01-01,4.5,0\n2031-01-02,6.5,3\n",
        "timestamp,latency_ms\n1900000000,20.5\n1900000001,31.5\n",
        "time,machine,cpu\n0,a,20.5\n10,a,31.5\n",
        "46.5012 7.2534\n46.5016 7.2538\n",
        "9\n4\n7\n2\n",
    ],
)
def test_a_table_is_never_taken_for_tasks_by_default(saved, text):
    facts = inspected(saved(text))
    assert (facts["kind"], facts["command"]) == (None, None)
    assert "I cannot tell" in facts["problem"] and "--as" in facts["problem"] and facts["columns"]


def test_once_the_kind_is_given_a_guess_from_values_is_listed():
    facts = inspected(SAMPLES / "messages.txt", "--as", "tasks")
    assert facts["settings"]["map"] == {"arrival": "1", "subtasks": "6"}
    assert "'6' gives subtasks, though no heading says so" in facts["assumed"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("finished,runtime,bytes\n9,4,10\n12,2,30\n", {"arrival": "finished-runtime"}),
        ("run_time,timestamp,bytes\n9,4,10\n2,7,30\n", {"arrival": "timestamp"}),
        ("submit,run_time,size,cpus\n0,20,-1,4\n9,5,-1,2\n", {"subtasks": "cpus"}),
        ("arrival,duration,deadline,subtasks\n0,2,-1,4\n9,5,-1,2\n", {"duration": "duration"}),
        ("site,X,Y\na,7.2512,46.5012\nb,7.2612,46.5112\n", {"longitude": "X", "latitude": "Y"}),
        ("t,at\n0,POINT (7.251 46.501)\n9,POINT (7.252 46.502)\n", {"latitude": "at:2"}),
        ("1900000000 0 37.701 -122.401\n1900000060 1 37.702 -122.402\n", {"longitude": "4"}),
    ],
)
def test_the_values_decide_which_column_is_which(saved, text, names):
    facts = inspected(saved(text))
    assert facts["problem"] is None and names.items() <= facts["settings"]["map"].items()


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("wann,b,l\n1900000000,46.501,7.251\n1900000009,46.502,7.252\n", "latitude=b,longitude=l"),
        ("time,a_x,a_y,b_x,b_y\n0,1,2,3,4\n1,2,2,4,4\n", "several positions in a row"),
    ],
)
def test_what_the_values_leave_open_is_asked(saved, text, cure):
    assert cure in inspected(saved(text))["problem"]


def test_degrees_under_x_and_y_are_degrees_unless_said_to_be_metres(caplog):
    def in_metres(path, **flags):
        return read_inputs(Scenario(movement=path, **flags)).fixes.places.in_metres

    assert not in_metres(SAMPLES / "degrees_xy.csv") and "read as degrees" in caplog.text
    assert in_metres(SAMPLES / "degrees_xy.csv", unit="x_m=m")
    assert in_metres(dict(zip(("time", "y_m", "x_m"), walk(5).values(), strict=True)))
    assert "hardly move" in caplog.text
    robot = {"time": [0, 1, 2], "x": [7.2512, 7.3534, 7.4556], "y": [4.5012, 4.5123, 4.5234]}
    assert in_metres(robot)


def interleaved(heading, labels):
    one, who = walk(12), np.arange(12) % len(labels)
    return (
        one
        | {"lon": one["lon"] + 0.01 * who}
        | ({heading: np.array(labels)[who]} if heading else {})
    )


@pytest.mark.parametrize("labels", [["a", "b"], [5, 6, 7]])
def test_the_column_that_untangles_the_tracks_is_the_user_whatever_its_heading(labels, caplog):
    table = interleaved("wagon", labels) | {"doors": np.arange(12) // 4 % 2}
    assert list(tracks(table)) == list(map(str, labels))
    assert "took the column 'wagon'" in caplog.text


def test_tangled_tracks_without_such_a_column_get_a_warning(caplog):
    tracks(interleaved(None, "abc"))
    assert "jump between tracks" in caplog.text and "--map user=" in caplog.text


def test_a_column_that_only_describes_one_track_is_no_user(caplog):
    steps = np.arange(12)
    table = walk(12) | {"id": steps, "mode": steps // 6, "fare": steps % 2, "uid": steps * 0 + 17}
    assert list(tracks(table)) == ["user-0"] and not caplog.text


@settings(max_examples=60, deadline=None)
@given(
    st.integers(6, 20),
    st.integers(0, 19),
    st.sampled_from([(0, 0), (46.64, 7.25), (7.25, 46.5), (-46.5, 7.25), (46.5, 7.3)]),
)
def test_one_stray_fix_is_left_out_wherever_it_is(count, row, place):
    table = walk(count)
    table["lat"][row % count], table["lon"][row % count] = place
    whole = tracks(walk(count))["user-0"]
    assert tracks(table)["user-0"] == whole[: row % count] + whole[row % count + 1 :]


@pytest.mark.parametrize(
    ("seconds", "km"),
    [
        ([0, 100, 200], [0, 5, 0]),
        ([0, 500, 1000, 1500, 2000], [0, 12, 24, 36, 48]),
        ([0, 10, 20, 30, 30_000], [0, 0, 0, 0, 90]),
        ([0, 600, 1200, 1800, 2400], [0, 0, 6, 0, 0]),
    ],
)
def test_a_journey_is_no_stray(seconds, km):
    table = {"time": seconds, "x_m": np.multiply(km, 1000), "y_m": np.zeros(len(km))}
    assert len(tracks(table)["user-0"]) == len(km)


@pytest.mark.parametrize(("name", "fix"), [("stray_near", "46.64,"), ("stray_zero", "latitude 0,")])
def test_a_stray_fix_is_named_and_does_not_move_the_grid(name, fix, caplog):
    world = load_world(Scenario(movement=SAMPLES / f"{name}.csv", hex_sites=7))
    assert 46.5 < world.map.latitude[0] < 46.503
    assert len(caplog.messages) == 1 and fix in caplog.text


@pytest.mark.parametrize(("slots", "words"), [(None, "150.0 km"), (21, "5.0 km"), (2, None)])
def test_a_user_out_of_reach_at_any_time_of_the_run_gets_a_warning(slots, words, caplog):
    files = {"movement": SAMPLES / "drives_away.csv", "sites": SAMPLES / "one_site.csv"}
    load_world(Scenario(**files, slot_seconds=10, slots=slots))
    assert words in caplog.text if words else not caplog.text


def test_so_does_one_that_stands_there(caplog):
    devices = {"user": ["near", "far"], "x_m": [0, 9000], "y_m": [0, 50]}
    load_world(Scenario(devices=devices, sites=SAMPLES / "one_site.csv"))
    assert "1 of 2 users" in caplog.text and "9.0 km ('far')" in caplog.text


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"distance_m": (9000, 9000), "users": 3}, "more energy than it saves"),
        (
            {"tasks": {"arrival": [0], "duration": [5], "subtasks": [2], "saving_mj": [-1]}},
            "more energy",
        ),
    ],
)
def test_a_run_without_a_grant_names_the_cause(flags, cause, caplog):
    assert simulate(slots=20, **flags).summary["grants"] == 0
    assert "no grant was made" in caplog.text and cause in caplog.text


@pytest.mark.parametrize("heading", ["depends_on", "Parent IDs", "predecessors", "deps"])
def test_dependencies_are_said_to_be_ignored(tasks_in, caplog, heading):
    tasks_in(f"arrival,duration,subtasks,{heading}\n0,1,1,a\n")
    assert f"ignored the column {heading!r} (no task waits for another)" in caplog.text


def test_a_user_that_is_always_minus_one_is_nobody(saved, caplog):
    tasks = saved("user,arrival,duration,subtasks\n-1,0,1,1\n-1,0,2,2\n")
    assert read_inputs(Scenario(tasks=tasks)).tasks.names is None
    assert "-1 in every row" in caplog.text


def test_times_of_day_that_pass_midnight_get_a_warning(caplog):
    tracks({"time": ["23:59:00", "0:01:00"], "x_m": [0, 1], "y_m": [0, 0]})
    assert "pass midnight" in caplog.text
