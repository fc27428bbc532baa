"""Workloads on virtual time, the search for the most devices, and real handlers' profiles."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import json_of, write
from whittle_common.base.errors import InputError
from whittle_common.work import values
from whittle_common.work.batches import Job
from whittle_edge.cli.sizing import plan
from whittle_edge.sizing.emulation import emulated_handlers, make_item
from whittle_edge.sizing.items import sample_items
from whittle_edge.sizing.planning import emulate, play
from whittle_edge.sizing.profiling import fit_line
from whittle_edge.sizing.sweeping import most_devices, varied
from whittle_edge.sizing.workload import Workload, write_workload

CAMERAS = {"name": "camera", "count": 3, "per_second": 4, "deadline_ms": 1000, "call_ms": [0, 20]}


def site(kind=None, **keys):
    return Workload(devices=[CAMERAS | (kind or {})], **{"seconds": 4, "warm_up_s": 1} | keys)


def test_an_emulated_job_is_calls_of_a_batch_each_whose_cost_follows_size():
    workload = site({"call_ms": [50, 4], "batch": 2, "device_ms": 30}, slow_spell={"at_s": 1})
    items = [make_item(workload, workload.devices[0], size, 0) for size in (1, 2, 3)]
    assert list(map(len, items)) == [1000, 2000, 3000]
    job, handlers = Job("camera", list(map(values.encode, items)), 10), emulated_handlers(workload)
    times_s = [
        emulate(handlers, *terms)[0].busy_s
        for terms in ((False, job, 0), (False, job, 2), (True, job, 2))
    ]
    assert times_s == pytest.approx([0.124, 1.24, 0.18])


def test_a_light_load_is_all_on_time_and_uses_what_it_should():
    kind = {"item_bytes": 10_000, "result_bytes": 5000, "arrivals": "periodic"}
    figures = play(site(kind, link={"uplink_mbps": 8, "round_trip_ms": 40})).figures()
    assert (figures["offers"], figures["on_time_ratio"], figures["misses"]) == (48, 1, {})
    assert figures["latency_p50_ms"] >= 10 + 40 + 20
    assert figures["edge"]["utilisation"] == pytest.approx(12 * 0.02, rel=0.1)
    assert figures["link"]["uplink_utilisation"] == pytest.approx(12 * 0.01, rel=0.1)
    assert figures["link"]["downlink_mbps"] == pytest.approx(12 * 0.04, rel=0.1)


def test_misses_fall_on_the_kind_and_in_the_seconds_that_cause_them():
    hopeless = CAMERAS | {"name": "robot", "count": 1, "deadline_ms": 10}
    figures = play(site().replace(devices=[CAMERAS, hopeless])).figures()
    assert [kind["on_time_ratio"] for kind in figures["kinds"]] == [1, 0]
    assert figures["worst_device"] == {"name": "robot-0", "on_time_ratio": 0}
    assert sum(figures["misses"].values()) == figures["kinds"][1]["offers"]
    slowed = site({"deadline_ms": 100}, slow_spell={"at_s": 2, "seconds": 2})
    first, _, _, last = play(slowed).figures()["on_time_by_second"]
    assert first > 0.9 and last < 0.2


def test_devices_do_their_own_work_when_the_link_is_no_use():
    figures = play(site({"device_ms": 50, "burst": 3}, link={"round_trip_ms": 3000})).figures()
    assert figures["on_time_ratio"] == 1


def test_a_later_stage_runs_after_the_first():
    figures = play(site({"count": 1, "then": [{"call_ms": [0, 10], "burst": 3}]})).figures()
    assert figures["on_time_ratio"] == 1 and figures["latency_p50_ms"] >= 20 + 30


def test_a_weight_and_a_second_station_each_show_in_the_plan():
    cameras = CAMERAS | {"count": 10, "deadline_ms": 250, "call_ms": [0, 30]}
    robot = cameras | {"name": "robot", "count": 1, "call_ms": [0, 100]}

    def shares(**keys):
        kinds = play(site(warm_up_s=3).replace(devices=[cameras, robot], **keys)).figures()["kinds"]
        return [kind["on_time_ratio"] for kind in kinds]

    assert shares()[1] < 0.5 and shares(weights="robot-*=20")[1] > 0.9
    assert min(shares(servers=[1, 2])) > 0.8 > min(shares(servers=[1, 2], spread=False))


@settings(max_examples=20)
@given(
    st.fixed_dictionaries(
        {
            "deadline_ms": st.integers(20, 600),
            "call_ms": st.tuples(st.integers(0, 100), st.integers(0, 100)),
            "batch": st.none() | st.integers(1, 8),
            "burst": st.integers(1, 4),
            "device_ms": st.none() | st.integers(1, 300),
            "item_bytes": st.integers(0, 60_000),
            "size_sigma": st.sampled_from([0, 1]),
        }
    ),
    st.fixed_dictionaries(
        {"round_trip_ms": st.integers(0, 200), "uplink_mbps": st.integers(1, 20)}
    ),
)
def test_no_run_beats_the_bound_and_a_seed_repeats_itself(kind, link):
    workload = site(kind, link=link, seconds=2)
    figures = play(workload).figures()
    assert figures["on_time_ratio"] <= figures["bound"]
    assert play(workload).figures() == figures


def test_a_policy_that_virtual_time_cannot_run_is_refused():
    with pytest.raises(InputError, match="stlw grants by the slot"):
        play(site(policy="stlw"))


def test_the_search_finds_the_last_count_that_meets_the_target(caplog):
    workload = site({"call_ms": [0, 50], "deadline_ms": 200})
    found = most_devices(workload, 0.95)
    shares = [
        play(varied(workload, {"devices": found["max_devices"] + more})).figures()["on_time_ratio"]
        for more in (0, 1)
    ]
    assert shares[0] >= 0.95 > shares[1]
    assert 3 <= found["max_devices"] <= found["bound_devices"] == 5
    assert most_devices(site({"deadline_ms": 5}), 0.5)["max_devices"] == 0
    assert not caplog.text
    most_devices(workload, 0.999)
    assert "too few to show 99.9% on time" in caplog.text


@pytest.fixture
def planning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_workload(site({"call_ms": [0, 100]}, seconds=2), tmp_path / "site.toml")
    flags = ("--workload", "site.toml")
    return lambda *more: CliRunner().invoke(plan, [*flags, *more], catch_exceptions=False).stdout


def test_a_sweep_gives_a_table_and_a_plot_beside_the_bound(planning, tmp_path):
    flags = ("--sweep", "devices=1,8", "--sweep", "servers=1,2")
    runs = json.loads(planning(*flags, "--json"))["runs"]
    assert [(run["devices"], run["servers"]) for run in runs] == [(1, 1), (8, 1), (1, 2), (8, 2)]
    assert runs[0]["on_time_ratio"] == 1 > runs[3]["on_time_ratio"] > runs[1]["on_time_ratio"]
    assert not list(tmp_path.glob("*.png"))
    assert planning(*flags).split()[:5] == ["devices", "servers", "On", "time", "Bound"]
    assert (tmp_path / "site-plan.png").read_bytes().startswith(b"\x89PNG")


def test_a_target_is_searched_for_at_each_point_of_a_sweep(planning):
    one, three = json.loads(planning("--target", "0.9", "--sweep", "servers=1,3", "--json"))["runs"]
    assert 1 <= one["max_devices"] < three["max_devices"] <= three["bound_devices"]
    with pytest.raises(InputError, match=r"such as 0\.99, not 99"):
        planning("--target", "99")


def test_a_line_is_fitted_with_no_part_below_zero():
    assert fit_line({n: 56 + 4 * n for n in (1, 2, 4, 8)}) == pytest.approx((56, 4))
    assert fit_line({n: n * n for n in (1, 2, 4)})[0] == 0


def test_a_real_handler_is_profiled_by_batch_size_and_then_planned(tmp_path):
    # Its calls move the clock instead of waiting, so a busy machine changes nothing.
    write(
        tmp_path / "work.py",
        "import time\nfrom whittle_edge import handler\n"
        "now = 0\ntime.monotonic = lambda: now\n"
        "@handler('detect', batch=6, on_device=False)\n"
        "def detect(frames):\n"
        "    global now\n"
        "    now += 0.03 + 0.002 * len(frames)\n"
        "    return [bytes(500)] * len(frames)\n"
        "def frame():\n    return bytes(3000)\n",
    )
    text = "[[devices]]\nper_second = 4\ndeadline_ms = 400\nhandler = 'detect'\n"
    path = write(tmp_path / "site.toml", f"handlers = 'work.py'\n{text}items = 'work.py:frame'")
    figures = json_of("plan", "--workload", path)
    (profile,) = figures["profiles"]
    assert profile["measured_ms"] == pytest.approx({"1": 32, "2": 34, "4": 38, "6": 42})
    assert profile["call_ms"] == pytest.approx([30, 2])
    assert (profile["item_bytes"], profile["result_bytes"]) == pytest.approx((3000, 500), abs=5)
    assert figures["on_time_ratio"] == 1 and figures["latency_p50_ms"] >= 32


def test_items_come_from_files_arrays_functions_and_generators(tmp_path):
    frames = tmp_path / "frames"
    frames.mkdir()
    with pytest.raises(InputError, match="holds none"):
        sample_items(str(frames))
    write(frames / "a.jpg", "jpeg")
    write(frames / ".DS_Store", "clutter")
    np.save(frames / "b.npy", np.arange(3))
    jpeg, array = sample_items(str(frames))
    assert jpeg == b"jpeg" and array.tolist() == [0, 1, 2]
    code = "def one(n): return n\ndef few(): yield from 'ab'\ndef bad(): return {1}\n"
    make = write(tmp_path / "make.py", code)
    assert sample_items(f"{make}:one") == list(range(256))
    assert sample_items(f"{make}:few") == ["a", "b"]
    for name, message in ((":bad", "cannot be sent"), (":on", "mean 'one'"), ("", "function too")):
        with pytest.raises(InputError, match=message):
            sample_items(f"{make}{name}")
