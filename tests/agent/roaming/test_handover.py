"""Users that move, under each handover rule."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest

from tests.agent.roaming.places import assert_same_run, line_of_sites, path, rows
from tests.support import public_data, write
from whittle_common.model.geography import Places, hexagonal_grid
from whittle_common.model.neighbours import NearestSite, Neighbours
from whittle_common.policies.registry import POLICIES
from whittle_edge import InputError, load_scenario, simulate
from whittle_edge.simulation import simulator

TOWN = {"hex_sites": 7, "movement": "waypoint", "users": 30, "servers": 1, "slots": 40}
TOWN |= {"speed_mps": (10, 40)}
CROSSING = {"sites": line_of_sites(0, 1000), "movement": path((0, 100), (100, 800))}
"""At 7 m/s."""


@pytest.mark.parametrize(
    "settings",
    [{"policy": "finish", "learner": "bayes"}, {"policy": "stlw", "savings": "gaussian"}, {}],
)
def test_users_that_stand_still_give_the_results_of_a_still_map(settings):
    north, east = np.random.default_rng(1).uniform(0, 0.01, (2, 36)) + np.array([[-37], [145]])
    names = [f"u{number:02}" for number in range(30)]
    sites = {"latitude": north[30:], "longitude": east[30:]}
    places = {"user": names, "latitude": north[:30], "longitude": east[:30]}
    fixes = {key: [*values, *values] for key, values in places.items()}
    fixes["time"] = [0] * 30 + [39] * 30
    still = simulate(sites=sites, devices=places, slots=40, **settings)
    for moving in (
        simulate(sites=sites, movement=fixes, **settings),
        simulate(still.scenario, movement="waypoint", speed_mps=0),
    ):
        assert_same_run(still, moving, ("grants", "tasks", "slots", "devices"))


def test_under_nearest_a_user_hands_over_once_it_is_past_the_middle():
    slot = math.floor((500 - 100) / 7) + 1
    assert rows(simulate(**CROSSING).handovers) == [(slot, "walker", "A", "B")]


@pytest.mark.parametrize(
    ("margin_db", "trigger_ms", "slot_s", "waits"),
    [(3, 256, 1, 1), (3, 0, 1, 0), (6, 3000, 1, 3), (3, 256, 0.1, 3), (0, 0, 1, 0)],
)
def test_under_hysteresis_it_waits_for_the_margin_and_then_for_the_trigger(
    margin_db, trigger_ms, slot_s, waits
):
    # 40 log10(x / (1000 - x)) is the margin.
    ratio = 10 ** (margin_db / 40)
    slot = math.floor((1000 * ratio / (1 + ratio) - 100) / (7 * slot_s)) + 1 + waits
    rule = {"hysteresis_db": margin_db, "trigger_ms": trigger_ms, "slot_seconds": slot_s}
    result = simulate(**CROSSING, handover="hysteresis", **rule)
    assert rows(result.handovers) == [(slot, "walker", "A", "B")]


def test_hysteresis_spares_a_user_at_a_border_its_ping_pongs():
    dither = CROSSING | {"movement": path(*((time, 490 + time % 2 * 20) for time in range(11)))}
    summary = simulate(**dither).summary
    assert (summary["handovers"], summary["ping_pongs"]) == (10, 9)
    assert simulate(**dither, handover="hysteresis").summary["handovers"] == 0


@pytest.mark.parametrize(("handover_ms", "lost"), [(50, 0), (499, 0), (500, 1), (3200, 3)])
def test_a_task_goes_with_its_user_but_is_not_served_during_the_handover(handover_ms, lost):
    tasks = {"arrival": [50], "duration": [20], "subtasks": [1000]}
    result = simulate(**CROSSING, tasks=tasks, policy="edf", cpu_ghz=1, handover_ms=handover_ms)
    expected = [(slot, "A") for slot in range(50, 58)] + [(s, "B") for s in range(58 + lost, 70)]
    assert [(slot, site) for slot, _, site in rows(result.grants)] == expected
    assert result.tasks["unfinished"].tolist() == [1000 - 20 - len(expected)]
    by_site = [
        (site["grants"], site["tasks"], site["mean_users"]) for site in result.summary["sites"]
    ]
    assert by_site == [(8, 0, 58 / 70), (12 - lost, 1, 12 / 70)]


def test_the_saving_follows_the_distance_from_slot_to_slot():
    tasks = {"user": ["walker"], "arrival": [10], "duration": [80], "subtasks": [1000]}
    moving = simulate(**CROSSING, tasks=tasks, policy="edf")
    for slot in (10, 40, 80):
        x_m = 100 + 7 * slot
        devices = {"user": ["walker"], "distance_m": [min(x_m, 1000 - x_m)]}
        saving_mj = simulate(tasks=tasks, devices=devices, slots=11).tasks["saving_mj"][0]
        assert moving.slots["reward"][slot] == pytest.approx(saving_mj, rel=1e-12)
    assert moving.tasks["saving_mj"][0] == pytest.approx(moving.slots["reward"][10], rel=1e-12)


def test_a_user_has_no_task_and_no_grant_while_it_is_absent(caplog):
    early, late = path((0, 0), (59, 10), user="early"), path((19.5, 0), (40.5, 10), user="late")
    both = {"movement": {key: [*early[key], *late[key]] for key in early}, "hex_sites": 1}
    result = simulate(**both, servers=2, arrival_probability=1, policy="edf")
    arrivals = result.tasks["arrival"][result.tasks["user"] == "late"]
    assert arrivals.min() == 20 and arrivals.max() <= 40
    assert set(result.grants["slot"][result.grants["user"] == "late"]) <= set(range(20, 41))
    tasks = {
        "user": ["late"] * 3,
        "arrival": [19, 38, 41],
        "duration": [9] * 3,
        "subtasks": [99] * 3,
    }
    assert simulate(**both, tasks=tasks, policy="edf").grants["slot"].tolist() == [38, 39, 40]
    assert "left out 2 of 3 tasks" in caplog.text


@pytest.mark.parametrize("handover", ["nearest", "hysteresis", "priced"])
@pytest.mark.parametrize("policy", ["finish", "stlw", "edf"])
def test_a_run_is_the_same_however_its_users_are_grouped(handover, policy, monkeypatch):
    town = TOWN | {"handover": handover, "policy": policy, "learner": "bayes", "slots": 20}
    whole = simulate(**town)
    monkeypatch.setattr(simulator, "can_mix_cells", lambda scenario: False)
    monkeypatch.setattr(simulator, "learns_alike_together", lambda scenario: False)
    assert_same_run(whole, simulate(**town))
    assert whole.summary["handovers"] > 10


@pytest.mark.parametrize("policy", sorted(set(POLICIES.built_in) - {"local"}))
def test_the_sites_figures_add_up_and_no_site_grants_past_its_servers(policy):
    result = simulate(**TOWN, policy=policy, handover="priced")
    summary, sites = result.summary, result.summary["sites"]
    for key in ("tasks", "completed", "grants", "reward", "users"):
        assert sum(site[key] for site in sites) == pytest.approx(summary[key])
    assert sum(site["mean_users"] for site in sites) == pytest.approx(30)
    assert sum(site["arrivals"] for site in sites) == summary["handovers"]
    assert Counter(result.grants["site"]) == Counter(
        {site["site"]: site["grants"] for site in sites}
    )
    assert max(Counter((slot, site) for slot, _, site in rows(result.grants)).values()) == 1


def test_a_plugin_sees_its_own_sites_prices_and_servers(tmp_path):
    source = "def bid(tasks):\n    assert tasks.prices.ndim == 1\n    return 0.0 * tasks.speedup"
    plugin = write(
        tmp_path / "picky.py", source + " + (1 if tasks.servers == 3 else -float('inf'))"
    )
    sites = line_of_sites(0, 1000, servers=[2, 3])
    result = simulate(**CROSSING | {"sites": sites}, policy=f"{plugin}:bid")
    assert set(result.grants["site"]) == {"B"}


def test_priced_users_leave_a_crowded_site_but_not_for_one_without_servers_or_far_away():
    sites = line_of_sites(0, 40, 60, 9000, servers=[2, 0, 2, 2])
    devices = {"x_m": np.linspace(-10, 10, 14), "y_m": np.zeros(14)}
    result = simulate(sites=sites, devices=devices, handover="priced", policy="finish")
    loads = [site["mean_users"] for site in result.summary["sites"]]
    assert loads[1] == loads[3] == 0 and 5 < loads[2] < 9


def test_priced_gains_seven_points_in_melbourne_without_herding():
    eua = {"sites": public_data("eua/site-optus-melbCBD.csv"), "servers": 2, "policy": "finish"}
    eua |= {"devices": public_data("eua/users-melbcbd-generated.csv"), "record": False}
    nearest, priced = (simulate(**eua, handover=rule).summary for rule in ("nearest", "priced"))
    assert priced["completion_ratio"] > nearest["completion_ratio"] + 0.07
    assert priced["ping_pongs"] < 0.05 * priced["handovers"]
    busiest = [max(site["mean_users"] for site in run["sites"]) for run in (nearest, priced)]
    assert busiest[1] < busiest[0] / 2


def test_a_generated_user_keeps_to_its_speed_and_the_map_whoever_else_there_is():
    few, many = (simulate(**TOWN | {"users": users, "slots": 300}) for users in (3, 30))
    moves = [row for row in rows(many.handovers) if row[1] in few.users["user"]]
    assert rows(few.handovers) == moves != []
    places = many._by_site.itinerary.places(np.arange(300))
    east, north = np.array([(each.east, each.north) for each in places]).transpose(1, 0, 2)
    steps_m = np.hypot(np.diff(east, axis=0), np.diff(north, axis=0))
    assert 38 < steps_m.max() <= 40 + 1e-9 and np.quantile(steps_m, 0.03) >= 10 - 1e-9
    assert 650 < np.hypot(east, north).max() <= math.hypot(750, 250 / math.sqrt(3))


def test_a_saved_scenario_repeats_the_run(tmp_path):
    result = simulate(**TOWN, handover="priced")
    result.save(tmp_path / "run")
    assert_same_run(result, simulate(load_scenario(tmp_path / "run" / "scenario.toml")))


def test_a_user_crosses_the_date_line_the_short_way():
    fixes = {"time": [0, 100], "latitude": [0, 0], "longitude": [179.995, -179.995]}
    sites = {"site": ["W", "E", "far"], "latitude": [0] * 3, "longitude": [179.996, -179.9959, 0]}
    assert rows(simulate(movement=fixes, sites=sites).handovers) == [(51, "user-0", "W", "E")]


def test_the_hexagonal_grid_fills_ring_after_ring():
    grid = hexagonal_grid(19, 500, Places(np.array([10.0]), np.array([20.0]), True))
    radii = [0] + [500] * 6 + [500 * math.sqrt(3)] * 6 + [1000] * 6
    assert np.hypot(grid.east - 10, grid.north - 20) == pytest.approx(radii)
    pairs = itertools.combinations(zip(grid.east, grid.north, strict=True), 2)
    assert min(math.dist(*pair) for pair in pairs) == pytest.approx(500)


@pytest.mark.parametrize("count", [1, 2, 8])
@pytest.mark.parametrize("kind", ["lattice", "clumps"])
def test_the_nearest_sites_are_those_that_a_look_at_all_would_find(count, kind):
    random = np.random.default_rng(count)
    if kind == "lattice":
        sites, users = random.integers(0, 15, (2, 300)) * 1.0, random.integers(-9, 40, (2, 900)) / 2
    else:
        sites, users = random.standard_cauchy((2, 300)), random.standard_cauchy((2, 900))
    places, hints = Places(*sites, in_metres=True), random.integers(0, 300, 900)
    follower = NearestSite(places, users, hints)
    for _ in range(4):
        squared = ((users[:, :, None] - sites[:, None]) ** 2).sum(axis=0)
        expected = np.argsort(squared, axis=1, kind="stable")[:, :count]
        for given in (None, hints):
            assert (Neighbours(places, count)(users, given)[0] == expected).all()
        assert (follower(users) == expected[:, 0]).all()
        users = users + random.integers(-1, 2, users.shape) / 4


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"movement": "waypoint"}, "--movement needs a map"),
        ({"handover": "priced"}, "--handover needs a map"),
        (CROSSING | {"hex_sites": 3}, "keep one"),
        (CROSSING | {"sites": {"latitude": [1], "longitude": [2]}}, "in degrees, but .* in metres"),
        (CROSSING | {"users": 2}, "has no user 'user-0'"),
        (TOWN | {"speed_mps": "9,3"}, "speed_mps must be LOW,HIGH"),
        (TOWN | {"slot_seconds": 86400}, "lower --speed-mps or --slot-seconds"),
        (TOWN | {"movement": "waypoints"}, "did you mean --movement waypoint"),
    ],
)
def test_a_mistaken_city_is_refused_with_its_cause(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        simulate(**settings)


def test_swapped_coordinates_get_a_warning(caplog):
    sites = {"latitude": [53.4], "longitude": [-2.9]}
    simulate(sites=sites, devices={"latitude": [53.41], "longitude": [-2.9]}, slots=1)
    assert not caplog.text
    swapped = {"time": [0, 9], "latitude": [-2.9] * 2, "longitude": [53.41] * 2}
    simulate(sites=sites, movement=swapped)
    assert "1 of 1 users start far" in caplog.text and "seem to be swapped" in caplog.text


def test_a_grant_does_what_the_site_of_that_slot_can():
    tasks = {"arrival": [50, 80], "duration": [20, 1], "subtasks": [1000, 9]}
    crossing = CROSSING | {"tasks": tasks, "policy": "edf", "cpu_ghz": 1}
    result = simulate(**crossing | {"sites": line_of_sites(0, 1000, server_ghz=[2, 5])})
    assert result.tasks["unfinished"].tolist() == [1000 - 8 * 2 - 12 * 5, 9 - 5]
    slow, fast = (simulate(**crossing, server_ghz=ghz) for ghz in (2, 5))
    for slot, alike in ((57, slow), (58, fast)):
        assert result.slots["reward"][slot] == alike.slots["reward"][slot]
    at_arrival = [slow.tasks["saving_mj"][0], fast.tasks["saving_mj"][1]]
    assert result.tasks["saving_mj"] == pytest.approx(at_arrival)
    with pytest.raises(InputError, match="times as fast"):
        simulate(**crossing | {"sites": line_of_sites(0, 1000, server_ghz=[2, 0.5])}, slots=1)


def test_a_user_that_only_the_devices_file_places_stands_still():
    devices = {"user": ["post"], "x_m": [900], "y_m": [0]}
    result = simulate(**CROSSING, devices=devices, policy="edf")
    assert set(result.grants["site"][result.grants["user"] == "post"]) == {"B"}
    assert result.handovers["user"].tolist() == ["walker"]
