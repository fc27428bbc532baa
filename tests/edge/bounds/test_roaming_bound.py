"""The hindsight bound, where users may change sites."""

import itertools

import numpy as np
import pytest

from tests.agent.roaming.places import line_of_sites
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.messages import Offers
from whittle_common.readers.loading import load_world
from whittle_edge import compare, simulate
from whittle_edge.bounds import BoundDeclined
from whittle_edge.bounds.hindsight import hindsight_bound
from whittle_edge.results.result import Result
from whittle_edge.simulation.networks import Network

TOWN = {"hex_sites": 3, "movement": "waypoint", "users": 18, "servers": 2, "slots": 30}
TOWN |= {"speed_mps": (20, 60), "site_spacing_m": 300}


def bound(**settings):
    found = hindsight_bound(load_world(Scenario(**settings)))
    return found.reward.sum(), found.completed.sum()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"handover": "hysteresis", "handover_ms": 2000},
        {"handover": "priced"},
        {"band_hz": 2e5, "cloud_price_mj": 4},
        {"uplink_limit": True, "bandwidth_hz": 1000},
    ],
)
def test_no_policy_passes_the_bound_and_the_best_comes_near(settings):
    reward, completed = bound(**TOWN | settings)
    runs = [simulate(**TOWN | settings, policy=name).summary for name in ("priced", "finish")]
    assert max(run["reward"] for run in runs) <= reward
    assert 0.8 * completed < max(run["completed"] for run in runs) <= completed


@pytest.mark.parametrize("seed", range(2))
def test_no_schedule_at_all_passes_it_in_a_small_town(seed):
    """The second user comes to the first one's site, and then each slot has one server for both."""
    fixes = {"user": list("aabb"), "time": [0, 3] * 2, "x_m": [50, 80, 380, 90], "y_m": [0] * 4}
    town = {"sites": line_of_sites(0, 500), "movement": fixes, "servers": 1, "seed": seed}
    town |= {"max_duration": 3, "arrival_probability": 1}
    world, best = load_world(Scenario(**town)), []
    for schedule in itertools.product(([1, 0], [0, 1], [1, 2]), repeat=4):
        city = Network(world, False, 2)
        for bids in np.array(schedule, float):
            bidding = city.fleets[0].able & (bids > 0)
            city.settle(Offers(bidding, bids[bidding]))
        summary = Result(world, city.outcomes()).summary
        best.append((summary["reward"], summary["completed"]))
    reward, completed = np.max(best, axis=0)
    assert reward <= bound(**town)[0] <= reward + 0.1 * abs(reward)
    assert completed <= bound(**town)[1]


def test_users_that_stand_still_have_the_bound_of_a_still_map():
    still = TOWN | {"speed_mps": 0}
    assert bound(**still) == pytest.approx(bound(**still | {"movement": None}), rel=0.01)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        (TOWN | {"handover": "priced", "band_hz": 1e5}, "pools all sites"),
        ({"movement": "waypoint", "sites": line_of_sites(0, 9, server_ghz=[2, 3])}, "one speed"),
    ],
)
def test_a_bound_that_would_not_be_true_is_declined(settings, reason):
    with pytest.raises(BoundDeclined, match=reason):
        bound(**settings)


def test_compare_gives_the_share_of_the_bound_for_the_whole_map():
    comparison = compare(Scenario(**TOWN), policies=["priced"], seeds=1, jobs=1, bounds=True)
    priced, hindsight = comparison.summary
    assert priced["reward"] < hindsight["reward"]
    assert any("no relaxed bound" in note for note in comparison.notes)
