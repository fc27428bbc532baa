"""Under every pair of options, a policy's results follow from its function and its traits alone."""

import functools
import itertools

import numpy as np
import pytest

from tests.agent.roaming.places import assert_same_run
from whittle_common.model.options import Option, options_in
from whittle_common.policies.registry import POLICIES
from whittle_common.readers.loading import load_world
from whittle_edge import InputError, Scenario, policy
from whittle_edge.simulation.side_by_side import has_room_for_others, simulate_side_by_side
from whittle_edge.simulation.simulator import simulate_world

pytestmark = pytest.mark.filterwarnings("ignore::whittle_common.base.errors.WhittleEdgeWarning")

USERS = [f"user-{number}" for number in range(9)]
BASE = {"users": len(USERS), "servers": 1, "slots": 14}
_draw = np.random.default_rng(0).integers
TASKS = {
    "user": USERS * 3,
    "arrival": _draw(0, 9, 27),
    "duration": _draw(2, 9, 27),
    "subtasks": _draw(4, 20, 27),
}
FIXES = {
    "user": USERS * 2,
    "time": [*range(9), *range(8, 17)],
    "x_m": _draw(-400, 400, 18),
    "y_m": _draw(-400, 400, 18),
}
SITES = {"x_m": [-200, 200], "y_m": [0, 0], "servers": [1, 2], "server_ghz": [2, 4]}
GRID = {"hex_sites": 3}


def bursts(users):
    return np.where((users.slot + users.speedup) % 4 < 2, 0.9, 0.2)


def cheapest(users):
    best = users.sites.latest_mj[users.near].argmin(axis=1)
    return np.where(users.unmet_mj > 0, users.near[np.arange(len(best)), best], users.site)


SETTINGS = {
    Option.TRACE: {"tasks": TASKS},
    Option.OWN_ARRIVALS: {"arrivals": bursts},
    Option.CHANNEL_LOGS: {"channel": {"time": [0, 1, 2, 3], "rate_bps": [3e6, 0, 900, 2e7]}},
    Option.DRAWN_SAVINGS: {"savings": "gaussian", "coherence": 4},
    Option.LEARNING: {"learner": "bayes"},
    Option.MAP: GRID,
    Option.MOVEMENT: GRID | {"movement": "waypoint", "speed_mps": (50, 150)},
    Option.ROAMING: GRID | {"movement": "waypoint", "speed_mps": 90, "handover": "hysteresis"},
    Option.PRICE_HANDOVER: GRID | {"handover": "priced"},
    Option.OWN_HANDOVER: GRID | {"handover": cheapest},
    Option.SITE_SPEEDS: {"sites": SITES, "movement": "waypoint", "speed_mps": 90},
    Option.ABSENCES: GRID | {"movement": FIXES},
    Option.UPLINK_LIMIT: {"uplink_limit": True, "bandwidth_hz": 30},
    Option.BAND: {"band_hz": 2e4},
    Option.BATTERIES: {"battery_j": (0.001, 0.02), "harvest_mj": 0.2},
    Option.CLOUD: {"cloud_price_mj": 4, "cloud_delay_slots": 1},
    Option.WEIGHTS: {"devices": {"user": USERS, "weight": [0, 1, 5] * 3}},
    Option.DEADLINE_QUEUE: {"tasks": TASKS, "queue": "deadline"},
    Option.DROP_LOST: {"drop_lost": True},
    Option.SHARE_CAP: {"max_share": 0.04},
    Option.OWN_PENALTY: {"penalty": lambda unfinished: 3 * np.sqrt(unfinished)},
}
PAIRS = list(itertools.combinations(Option, 2))


@functools.cache
def renamed(name, **declared):
    function = POLICIES.find(name)
    return policy("renamed", like=name, **declared)(lambda tasks: function(tasks))


def scenario_of(pair):
    settings = BASE | SETTINGS[pair[0]] | SETTINGS[pair[1]]
    return Scenario(**settings | ({"hex_sites": None} if "sites" in settings else {}))


def run_under(scenario, bid):
    result = simulate_world(load_world(scenario.replace(policy=bid)), record=True)
    del result.summary["policy"]
    return result


def check(pair, name, declarations):
    try:
        scenario = scenario_of(pair)
        built_in = run_under(scenario, name)
    except InputError as error:
        assert "needs --savings physical" in str(error) and Option.DRAWN_SAVINGS in pair
        return
    for declared in declarations:
        # Under a central policy users make no bids, so they cannot hand over by them.
        if not ("central" in declared and scenario.handover_heeds_prices):
            assert_same_run(built_in, run_under(scenario, renamed(name, **declared)), ["users"])


@pytest.mark.parametrize("option", Option)
def test_each_option_is_recognised_and_changes_the_run(option):
    scenario = Scenario(**BASE | SETTINGS[option])
    assert option in options_in(load_world(scenario)) - options_in(load_world(Scenario(**BASE)))
    assert run_under(scenario, "whittle").summary != run_under(Scenario(**BASE), "whittle").summary


@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: "+".join(o.name for o in pair))
def test_a_built_in_policy_under_another_name_gives_the_same(pair):
    name = ("finish", "stlw", "random", "priced", "lst")[PAIRS.index(pair) % 5]
    check(pair, name, [{"per_user": True}])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["finish", "priced", "stlw-feasible", "random", "lyapunov"])
def test_so_it_does_however_it_is_declared(name):
    for pair in PAIRS:
        check(pair, name, [{"per_user": True}, {}, {"central": True}])


@pytest.mark.parametrize("pairs", [PAIRS[::7], pytest.param(PAIRS, marks=pytest.mark.slow)])
def test_seeds_side_by_side_give_a_plug_in_what_each_gives_alone(pairs):
    @policy("reader", per_user=True, like="finish")
    def reader(tasks):
        return tasks.uniform() + tasks.slack * tasks.prices[-3:].sum() % tasks.servers

    taken = 0
    for pair in (pair for pair in pairs if Option.DRAWN_SAVINGS not in pair):
        scenario = scenario_of(pair).replace(policy=reader)
        worlds = [load_world(scenario.replace(seed=seed, servers=seed)) for seed in (1, 2)]
        if has_room_for_others(worlds[0]):
            taken += 1
            together = [run.result.summary for run in simulate_side_by_side(worlds)]
            assert together == [simulate_world(world, False).summary for world in worlds], pair
    assert taken > len(pairs) / 5
