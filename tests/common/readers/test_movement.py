"""Measured movement, in each format that is read."""

import gzip
import shutil
import subprocess
import tracemalloc
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.support import public_data, rows_of, write
from whittle_common.model.movement import Tracks, Walk
from whittle_common.model.scenario import Scenario
from whittle_common.readers.movement import read_movement
from whittle_edge import InputError, simulate

GPX = '<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">{}</gpx>'
POINT = '<trkpt lat="{}" lon="{}"><time>2024-01-31T10:00:{:02}{}</time></trkpt>'


def fixes_of(path, **settings):
    """By user: (slot, east, north)."""
    fixes = read_movement(Scenario(movement=path, **settings))
    rows = np.column_stack([fixes.times, fixes.places.east, fixes.places.north])
    parts = np.split(rows, fixes.first[1:])
    return {
        name: list(map(tuple, own.tolist())) for name, own in zip(fixes.names, parts, strict=True)
    }


def track(*points, name=""):
    return f"<trk><name>{name}</name><trkseg>{''.join(points)}</trkseg></trk>"


def test_a_table_is_sorted_and_what_is_odd_is_told_in_one_line(tmp_path, caplog):
    lines = ["a,20,5,0", "a,10,0,0", "a,,1,1", "a,20,5,0", "a,21,900,0", "b,14,,", "c,13,3,4"]
    file = write(tmp_path / "walks.csv", "\n".join(["vehicle_id,timestamp,x,y", *lines]))
    expected = {"a": [(0, 0, 0), (5, 5, 0), (5.5, 900, 0)], "c": [(1.5, 3, 4)]}
    assert fixes_of(file, slot_seconds=2) == expected
    (line,) = caplog.messages
    for words in ("without a time", "out of order", "repeated", "150 m/s", "without a position"):
        assert words in line
    assert "1 user(s) with no usable fix" in line and "1 user(s) present in no slot" in line


def test_a_folder_has_a_file_per_user_and_without_times_a_row_a_slot(tmp_path):
    write(tmp_path / "ann.csv", "Latitude;Longitude\n1,5;2\n1,5001;2\n")
    (tmp_path / "bob.csv.gz").write_bytes(gzip.compress(b"lat,lon\n3,4\n"))
    write(tmp_path / "README.md", "Walks")
    assert fixes_of(tmp_path) == {"ann": [(0, 2, 1.5), (1, 2, 1.5001)], "bob": [(0, 4, 3)]}


def test_plain_seconds_share_their_clock_with_the_tasks():
    walk = {"time": [30, 40], "x_m": [0, 1], "y_m": [0, 0]}
    tasks = {"arrival": [35], "duration": [2], "subtasks": [3]}
    assert [fix[0] for fix in fixes_of(walk)["user-0"]] == [0, 10]
    assert [fix[0] for fix in fixes_of(walk, tasks=tasks)["user-0"]] == [30, 40]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "gzip"])
def test_gpx_tracks_are_users_and_waypoints_are_not(encoding, tmp_path):
    first = track(POINT.format(1, 2, 0, "Z"), POINT.format(1, 2.001, 9, ".5Z"), name="Zoë &amp; co")
    second = track(POINT.format(3, 4, 5, "+00:00"), '<trkpt lat="3" lon="5"/>', name="B")
    text = GPX.format('<wpt lat="9" lon="9"><name>C</name></wpt>' + first + second + track())
    data = gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    (tmp_path / "day.gpx").write_bytes(data)
    expected = {"Zoë & co": [(0, 2, 1), (9.5, 2.001, 1)], "B": [(5, 4, 3)]}
    assert fixes_of(tmp_path / "day.gpx") == expected
    assert list(fixes_of(tmp_path)) == ["day"]


def test_an_ns2_order_cuts_the_leg_before_it_short(tmp_path):
    script = """\
# two nodes
$node_(0) set X_ 0.0
$node_(0) set Y_ 0.0
$node_(0) set Z_ 0.0
$node_(1) set X_ 7
$node_(1) set Y_ 8
$god_ set-dist 0 1 2
$ns_ at 10.0 "$node_(0) setdest 100.0 0.0 2.0"
$ns_ at 20.0 "$node_(0) setdest 20.0 30.0 3.0"
"""
    assert fixes_of(write(tmp_path / "scene.tcl", script)) == {
        "node-0": [(0, 0, 0), (10, 0, 0), (20, 20, 0), (30, 20, 30)],
        "node-1": [(0, 7, 8), (30, 7, 8)],
    }


def test_bonnmotion_may_have_three_dimensions(tmp_path):
    file = write(tmp_path / "air.movements", "#3D\n0.0 1.0 2.0 50.0 9.0 3.0 4.0 60.0\n")
    assert fixes_of(file) == {"node-0": [(0, 1, 2), (9, 3, 4)]}


def test_the_two_bonnmotion_files_give_the_same_distances():
    runs = [
        simulate(movement=public_data(f"bonnmotion/{name}"), hex_sites=7, site_spacing_m=200)
        for name in ("rwp_10.movements.gz", "rwp_10.ns_movements")
    ]
    slots, users = np.indices((601, 10)).reshape(2, -1)
    own, ns2 = (run._by_site.itinerary.distance_m(users, slots) for run in runs)
    assert own == pytest.approx(ns2, abs=1e-3) and np.ptp(own) > 100
    assert runs[1].devices["x_m"] - runs[0].devices["x_m"] == pytest.approx(10)
    assert runs[0].summary["handovers"] == runs[1].summary["handovers"] > 0


@pytest.mark.parametrize(
    ("name", "users", "fixes"),
    [
        ("buses/route14_outbound.csv", 8, 1533),
        ("gpx/around-visnjan-with-car.gpx", 1, 104),
        ("gpx/cerknicko-jezero.gpx", 7, 296),
        ("ifogsim/usersLocation-melbCBD_1.csv", 1, 82),
        ("ifogsim", 4, 382),
    ],
)
def test_public_movement_is_read_whole_and_hands_over(name, users, fixes):
    found = fixes_of(public_data(name))
    assert (len(found), sum(map(len, found.values()))) == (users, fixes)
    result = simulate(movement=public_data(name), hex_sites=91, slot_seconds=30, record=False)
    assert result.summary["handovers"] > 0 and result.summary["completed"] > 0


def test_only_level_2_of_ifogsim_are_stations():
    sites = public_data("ifogsim/edgeResources-melbCBD.csv")
    summary = simulate(movement=sites.parent, sites=sites, slots=2).summary
    stations = [row["ID"] for row in rows_of(sites) if row["Level"] == "2"]
    assert [site["site"] for site in summary["sites"]] == stations


@pytest.mark.skipif(shutil.which("sumo") is None, reason="needs Debian's package sumo")
@pytest.mark.parametrize("flags", [(), ("--human-readable-time",), ("--fcd-output.geo",)])
@pytest.mark.slow
def test_a_trace_of_sumo_puts_each_vehicle_where_sumo_had_it(flags, tmp_path):
    nodes = '<node id="a" x="13.40" y="52.50"/><node id="b" x="13.41" y="52.505"/>'
    write(tmp_path / "n.xml", f"<nodes>{nodes}</nodes>")
    write(tmp_path / "e.xml", '<edges><edge id="road" from="a" to="b"/></edges>')
    flow = '<flow id="car" from="road" to="road" begin="0" end="30" number="3"/>'
    write(tmp_path / "r.xml", f"<routes>{flow}</routes>")
    for command in (
        ("netconvert", "-n", "n.xml", "-e", "e.xml", "--proj.utm", "-o", "net.xml"),
        ("sumo", "-n", "net.xml", "-r", "r.xml", "--fcd-output", "fcd.xml", *flags),
    ):
        quiet = {"cwd": tmp_path, "check": True, "capture_output": True}
        subprocess.run([*command, "--xml-validation", "never"], **quiet)
    fixes = read_movement(Scenario(movement=tmp_path / "fcd.xml"))
    assert fixes.names == ["car.0", "car.1", "car.2"]
    assert fixes.places.in_metres == ("--fcd-output.geo" not in flags)
    walk = Walk(Tracks(fixes.times, fixes.places, fixes.first, fixes.count))
    for slot, step in enumerate(ElementTree.parse(tmp_path / "fcd.xml").getroot()):
        places = walk.at(slot)
        for car in step:
            row = fixes.names.index(car.get("id"))
            assert (places.east[row], places.north[row]) == (
                float(car.get("x")),
                float(car.get("y")),
            )
    summary = simulate(movement=tmp_path / "fcd.xml", hex_sites=7, site_spacing_m=300).summary
    assert summary["handovers"] >= 6


def test_xml_is_never_held_whole(tmp_path):
    filler = f"<extensions>{'x' * 100_000}</extensions>"
    points = (POINT.format(1, 2, n % 60, "Z") + filler for n in range(200))
    file = write(tmp_path / "big.gpx", GPX.format(track(*points)))
    tracemalloc.start()
    try:
        assert len(fixes_of(file)["big"]) == 60
        assert tracemalloc.get_traced_memory()[1] < file.stat().st_size / 5
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('<!DOCTYPE gpx [<!ENTITY a "aaaa">]><gpx>&a;</gpx>', "entities are not expanded"),
        ('<!DOCTYPE gpx [<!ENTITY a SYSTEM "other.txt">]><gpx>&a;</gpx>', "not expanded"),
        (GPX.format(track(POINT.format(1, 2, 0, "Z")))[:-20], "line 2: damaged or cut short"),
        (GPX.format(track(POINT.format(91, 2, 0, "Z"))), "lat is '91', and must be"),
        (GPX.format(track(POINT.format(1, 2, 99, "Z"))), "is no time such as"),
        (GPX.format(""), "holds no position"),
        ("<kml/>", "neither GPX nor"),
        ("<gpx>" + "<a>" * 200, "nested more than"),
        ('<fcd-export><timestep time="0"><vehicle id="v" x="nan" y="1"/>', "x is 'nan'"),
        ('$ns_ at 1 "$node_(0) setdest 1 2 3"', "never sets where"),
        ('$node_(0) set X_ 1\n$ns_ at 1 "$node_(0) fly 1"', "line 2: .* is no set or setdest"),
        ("0 1 2 5 3 4\n0 1 2 5 3\n", "line 2: a node of BonnMotion"),
        ("time,x,y\n0,1,1\n0,2,2\n1,1,1\n1,2,2\n", "--map user=COLUMN"),
        ("user,time,x,y\na,0,1,1\nb,0,2,2\n", "stand still, use --devices"),
        ("time,east,north\n0,1,1\n", "no column latitude.*x_m and y_m"),
        ("time,x,y\n0,1,1\n900000000,1,1\n", "give --slots or --slot-seconds"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(text, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint):
        simulate(movement=write(tmp_path / "moves", text), hex_sites=1)
