"""Reading a workload, changing it, and the offers and the bound that follow from it."""

import itertools
import math
import statistics

import pytest

from tests.support import ROOT, write
from whittle_common.base.errors import InputError
from whittle_edge.sizing.bound import bound
from whittle_edge.sizing.radio_log import build_link
from whittle_edge.sizing.schedule import schedule
from whittle_edge.sizing.sweeping import sweep_points, varied
from whittle_edge.sizing.workload import Workload, read_workload, write_workload

DEVICES = "[[devices]]\nper_second = 4\ndeadline_ms = 400\n"
EMULATED = DEVICES + "call_ms = [56, 4]\n"
CAMERAS = {"name": "camera", "count": 10, "per_second": 4, "deadline_ms": 400, "call_ms": [0, 10]}
ROBOT = CAMERAS | {"name": "robot", "count": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("server = 1\n" + EMULATED, "unknown setting 'server'; did you mean 'servers'"),
        ("servers = 0\n" + EMULATED, "servers must be"),
        ("version = 2\n" + EMULATED, "this release reads version 1"),
        ("servers = 1", r"\[\[devices\]\] must count 1 to"),
        ("[devices]\ncount = 1", "in double brackets"),
        ("link = 5\n" + EMULATED, "link must be a table"),
        (EMULATED + "servers = 2", "number 1: servers belongs at the top of the file"),
        (EMULATED + "uplink_mbps = 2", r"uplink_mbps belongs under \[link\]"),
        ("[link]\nuplink_mbps = -1\n" + EMULATED, r"\[link\]: uplink_mbps must be"),
        ("[link]\nuplink_mbps = 1\nchannel = 'a'\n" + EMULATED, "uplink_mbps or channel"),
        ("[link]\noutage_ms = 100\n" + EMULATED, "outage_ms and outage_every_s go together"),
        ("[link]\njitter_ms = 1\n" + EMULATED, "jitter_ms can be at most half"),
        (EMULATED + EMULATED + "count = 1.5", "number 2: count must be a whole number"),
        (EMULATED + "count = true", "count must be a whole number"),
        (EMULATED.replace("400", "nan"), "deadline_ms must be a finite number"),
        (EMULATED.replace("deadline_ms = 400", ""), "deadline_ms is missing"),
        (DEVICES + "call_ms = 18", r"call_ms must be \[fixed, each\]"),
        (DEVICES + "call_ms = [18]", r"call_ms must be \[fixed, each\]"),
        (DEVICES, "give call_ms"),
        (DEVICES + "handler = 'detect'", "needs items"),
        (DEVICES + "handler = 'detect'\nitems = 'a'\nbatch = 4", "batch is for an emulated"),
        (EMULATED + "burst = [5, 2]", "burst must be"),
        (EMULATED + "[[devices.then]]\ncall_m = [0, 1]", r"then\]\] number 1: unknown setting"),
        ((EMULATED + "name = 'a'\n") * 2, "two .* have the name 'a'"),
        (EMULATED + "handler = 'a'\n" + EMULATED + "handler = 'a'\nbatch = 2", "must agree"),
        ("seconds = 86400\n" + EMULATED + "count = 1000", "the limit is 5,000,000"),
        ("[slow_spell]\nat_s = 50\n" + EMULATED, "at_s must be under seconds"),
    ],
)
def test_a_wrong_file_gets_an_error_that_names_the_key(tmp_path, text, message):
    with pytest.raises(InputError, match=f"site.toml: .*{message}"):
        read_workload(write(tmp_path / "site.toml", text))


def test_paths_count_from_the_file_and_a_written_workload_reads_back(tmp_path):
    real = DEVICES + "handler = 'detect'\nitems = 'make.py:frame'\n"
    text = "handlers = 'work.py'\n[link]\nchannel = 'log.csv'\n[slow_spell]\n" + real
    workload = read_workload(write(tmp_path / "a.toml", text + "[[devices.then]]\ncall_ms=[1,2]"))
    assert workload.handlers == str(tmp_path / "work.py")
    assert workload.link.channel == str(tmp_path / "log.csv")
    assert workload.devices[0].items == f"{tmp_path / 'make.py'}:frame"
    (tmp_path / "elsewhere").mkdir()
    write_workload(workload, tmp_path / "elsewhere" / "b.toml")
    assert read_workload(tmp_path / "elsewhere" / "b.toml") == workload


@pytest.mark.parametrize(
    ("arrivals", "spread"), [("periodic", 0), ("jittered", 0.115), ("poisson", 1)]
)
def test_offers_come_at_the_stated_rate_with_the_stated_gaps(arrivals, spread):
    kind = CAMERAS | {"count": 1, "arrivals": arrivals}
    times = [offer.at_s for offer in schedule(Workload(devices=[kind], seconds=1000))]
    gaps = [4 * (later - sooner) for sooner, later in itertools.pairwise(times)]
    assert statistics.mean(gaps) == pytest.approx(1, rel=0.05)
    assert statistics.stdev(gaps) == pytest.approx(spread, rel=0.1, abs=1e-6)


def test_sizes_are_lognormal_about_one_and_cut_at_eight():
    offers = schedule(Workload(devices=[CAMERAS | {"size_sigma": 1, "burst": [2, 9]}]))
    sizes = [size for offer in offers for size in offer.sizes[0]]
    assert {len(offer.sizes[0]) for offer in offers} == set(range(2, 10))
    low, median, high = statistics.quantiles(map(math.log, sizes))
    assert (low, median, high) == pytest.approx((-0.674, 0, 0.674), abs=0.08)
    assert max(sizes) == 8


def test_more_devices_leave_the_first_ones_offers_alone_and_another_seed_does_not():
    few = Workload(devices=[CAMERAS])
    assert set(schedule(few)) < set(schedule(varied(few, {"devices": 20})))
    assert not set(schedule(few)) & set(schedule(few.replace(seed=1)))


def test_a_change_reaches_the_site_the_link_every_kind_or_one():
    changes = {"servers": "2,1", "uplink-mbps": "8", "deadline_ms": 90, "robot.call_ms": "5,1"}
    site = varied(Workload(devices=[CAMERAS, ROBOT]), changes | {"devices": "30"})
    assert (site.servers, site.link.uplink_mbps) == ((2, 1), 8)
    kinds = [(kind.count, kind.deadline_ms, kind.call_ms) for kind in site.devices]
    assert kinds == [(25, 90, (0, 10)), (5, 90, (5, 1))]
    assert [kind.count for kind in varied(site, {"devices": 2}).devices] == [1, 1]
    for key, message in (("robt.count", "did you mean 'robot'"), ("uplink", "'uplink_mbps'")):
        with pytest.raises(InputError, match=message):
            varied(site, {key: 1})


def test_a_sweep_is_every_combination():
    points = sweep_points({"devices": "5,10", "servers": "1;2,1"})
    assert [tuple(point.values()) for point in points] == [(5, 1), (10, 1), (5, "2,1"), (10, "2,1")]


def bound_of(workload):
    offers = [offer for offer in schedule(workload) if offer.at_s >= workload.warm_up_s]
    return bound(workload, offers, build_link(workload.link))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("accelerator", 1),
        ("overloaded", 16 / (0.070 + 16 * 0.011) / (23 * 4)),
        ("shared-uplink", 16e6 / (17 * 4 * 55_000 * 8)),
        ("tight-uplink", 16e6 / (18 * 4 * 50_000 * 8)),
    ],
)
def test_over_a_long_time_the_bound_is_capacity_over_load(name, expected):
    workload = read_workload(ROOT / "examples" / "workloads" / f"{name}.toml")
    assert bound_of(workload.replace(seconds=100)) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "site", "expected"),
    [
        ({}, {"link": {"round_trip_ms": 395}}, 0),
        ({"device_ms": 300}, {"link": {"round_trip_ms": 395}}, 1),
        # Of ten items the device does four, and six take the edge 60 ms.
        ({"device_ms": 100, "burst": 10}, {}, 1 / 0.06 / 40),
        # Only two items fit in a call that is in time.
        ({"call_ms": [300, 50], "batch": 16}, {}, 2 / 0.4 / 40),
        ({"then": [{"call_ms": [0, 20], "burst": 2}]}, {}, 1 / 0.05 / 40),
        ({"result_bytes": 125_000}, {"link": {"downlink_mbps": 10}}, 10 / 40),
    ],
)
def test_the_bound_heeds_deadlines_devices_stages_and_the_downlink(kind, site, expected):
    workload = Workload(devices=[CAMERAS | kind], seconds=100, **site)
    assert bound_of(workload) == pytest.approx(expected, rel=0.01)
