"""Deadlines met on the sites that the manual reports: the real cores, on virtual time."""

from pathlib import Path

import pytest

from whittle_edge.sizing.planning import play
from whittle_edge.sizing.workload import Workload, read_workload

SITES = Path(__file__).parents[3] / "examples" / "workloads"
SEED = 40


def figures(workload, **changes):
    return play(workload.replace(seed=SEED, **changes)).figures()


def site(name):
    return read_workload(SITES / f"{name}.toml")


def kind(count, per_second, deadline_ms, call_ms, **more):
    return {
        "count": count,
        "per_second": per_second,
        "deadline_ms": deadline_ms,
        "call_ms": call_ms,
    } | more


def by_kind(result):
    return {row["name"]: row["on_time_ratio"] for row in result["kinds"]}


@pytest.mark.parametrize("name", ["accelerator", "round-trip", "two-models"])
def test_a_site_within_the_edges_means_is_on_time(name):
    assert figures(site(name), seconds=6)["on_time_ratio"] >= 0.99


@pytest.mark.parametrize(
    ("name", "share"),
    [("overloaded", 0.95), ("uneven-frames", 0.95), ("shared-uplink", 0.85), ("tight-uplink", 0.6)],
)
def test_an_overloaded_site_comes_near_its_bound(name, share):
    result = figures(site(name))
    assert share * result["bound"] <= result["on_time_ratio"] <= result["bound"] < 1
    assert result["worst_device"]["on_time_ratio"] > 0


def test_cameras_that_keep_exact_time_book_the_tight_uplink_ahead():
    tight = site("tight-uplink")
    steady = [camera.replace(arrivals="periodic") for camera in tight.devices]
    result = figures(tight, devices=steady, seconds=6)
    assert result["on_time_ratio"] >= 0.8 * result["bound"]


def test_at_ten_times_the_load_the_edge_does_no_work_that_is_late():
    crowd = Workload(servers=2, devices=[kind(300, 3.33, 300, [0, 20])], warm_up_s=1.5, seconds=2)
    result = figures(crowd)
    on_time = result["on_time_ratio"] * result["offers"]
    assert on_time >= 0.9 * 2 * 2 / 0.02
    assert "slow_edge" not in result["misses"]


@pytest.mark.parametrize("name", ["accelerator", "round-trip"])
def test_a_second_after_a_slow_spell_all_is_on_time_again(name):
    spell = {"at_s": 0, "seconds": 3, "factor": 10}
    by_second = figures(site(name), slow_spell=spell, seconds=6, warm_up_s=2)["on_time_by_second"]
    assert by_second[1] == 0 and by_second[4:] == [1, 1]


def test_a_weight_buys_the_robot_its_deadlines_and_leaves_the_cameras_the_rest():
    devices = [kind(20, 5.5, 200, [0, 10], name="camera"), kind(1, 2, 300, [0, 100], name="robot")]
    plant = Workload(servers=1, devices=devices, seconds=6)
    assert by_kind(figures(plant))["robot"] < 0.5
    weighted = by_kind(figures(plant, weights="robot-*=20"))
    # The robot takes a fifth of the server, and the cameras offer 1.1 of it.
    assert weighted["robot"] >= 0.95 and weighted["camera"] >= 0.9 * 0.8 / 1.1


def test_two_stages_fare_as_the_same_work_in_one():
    fused, crops = kind(20, 5, 250, [0, 40]), [{"call_ms": [0, 5], "burst": 4}]
    one, two = (
        figures(Workload(servers=2, devices=[cameras], seconds=4))["on_time_ratio"]
        for cameras in (fused, kind(20, 5, 250, [0, 20], then=crops))
    )
    assert 0.9 * one <= two and one < 0.55


@pytest.mark.parametrize(("servers", "count"), [([1, 1], 16), ([1, 3], 1), ([1, 1, 2, 4], 32)])
def test_stations_of_any_size_share_the_load_evenly(servers, count):
    cameras = kind(count, 0.8 * sum(servers) / 0.02 / count, 200, [0, 20])
    result = figures(Workload(servers=servers, devices=[cameras], seconds=2))
    assert result["on_time_ratio"] >= 0.97
    assert result["edge"]["utilisation_by_station"] == pytest.approx(
        [0.82] * len(servers), abs=0.12
    )


@pytest.mark.parametrize(
    "cameras",
    [{"arrivals": "poisson"}, {"count": 3, "per_second": 30}, {"count": 75, "item_bytes": 12_000}],
)
def test_a_shared_uplink_is_paced_for_other_cameras_too(cameras):
    shared = site("shared-uplink")
    devices = [camera.replace(**cameras) for camera in shared.devices]
    result = figures(shared, devices=devices, servers=4, seconds=8)
    assert result["on_time_ratio"] >= 0.85 * result["bound"]


def test_under_overload_frames_share_calls_to_spare_the_hand_overs():
    def edge(per_second):
        cameras = kind(12, per_second, 250, [0, 25], batch=8)
        return figures(Workload(servers=1, devices=[cameras], seconds=6))["edge"]

    assert edge(1.5)["mean_batch"] < 1.05 and edge(5)["mean_batch"] > 1.5
