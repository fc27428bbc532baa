"""The relaxed bound against a linear programme, and against sampled runs."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

from whittle_common.model.records import RadioLog, TaskRows
from whittle_common.model.world import Inputs, World
from whittle_common.readers.loading import load_world
from whittle_edge import Scenario
from whittle_edge.bounds import BoundDeclined
from whittle_edge.bounds.hindsight import hindsight_bound
from whittle_edge.bounds.relaxed import relaxed_bound

# Identical devices with k = 2, on a link so wide and strong that sending costs nothing.
ALIKE = Scenario(
    users=5,
    slots=7,
    max_duration=3,
    max_subtasks=5,
    discount=0.9,
    cpu_ghz=1.0,
    cycles_per_bit=1e5,
    subtask_bits=100,
    distance_m=1,
    bandwidth_hz=1e12,
)
SAVING_MJ = 2 * 1e-28 * 1e9**2 * 1e5 * 100 * 1000
SHAPES = [(1, 2), (2, 3), (2, 4), (3, 4), (3, 5)]


def relaxed_optimum(scenario):
    """Choose how often each (slot, tau, b) takes each action, under one budget of grants."""
    chance, slots = scenario.arrival_probability, range(scenario.slots)
    fresh = {(0, 0): 1 - chance} | dict.fromkeys(SHAPES, chance / len(SHAPES))
    states = list(itertools.product(slots, range(4), range(6)))
    choices = [(*state, grant) for state in states for grant in (0, 1) if state[2] or not grant]
    flow = np.zeros((len(states), len(choices)))
    reward, budget = np.zeros((2, len(choices)))
    for column, (slot, tau, b, grant) in enumerate(choices):
        left, weight = max(b - 1 - grant, 0), scenario.discount**slot
        missed = scenario.alpha + 0.1 * left**2 if tau == 1 and left else 0
        reward[column], budget[column] = weight * (grant * SAVING_MJ - missed), weight * grant
        flow[states.index((slot, tau, b)), column] = 1
        following = {(tau - 1, left): 1} if tau > 1 else fresh
        for state, share in following.items() if slot + 1 in slots else ():
            flow[states.index((slot + 1, *state)), column] -= share
    start = [fresh.get((tau, b), 0) if slot == 0 else 0 for slot, tau, b in states]
    allowed = scenario.servers / scenario.users * sum(scenario.discount**slot for slot in slots)
    return -scenario.users * linprog(-reward, [budget], [allowed], flow, start).fun


@pytest.mark.parametrize("alpha", [0.001, 5])
@pytest.mark.parametrize("servers", [0, 1, 2, 3, 5])
def test_the_bound_is_just_above_the_optimum_of_the_relaxed_problem(servers, alpha):
    scenario = ALIKE.replace(servers=servers, alpha=alpha)
    excess = relaxed_bound(load_world(scenario))[0] - relaxed_optimum(scenario)
    assert -1e-6 <= excess <= 0.05


def test_with_a_server_each_it_is_the_mean_of_the_best_runs_over_fading_links():
    # Far, slow devices: many fades make a grant cost more than it saves.
    scenario = ALIKE.replace(
        users=2000, servers=2000, cpu_ghz=0.2, distance_m=300, power_dbm=20, bandwidth_hz=1e6
    )
    best = [hindsight_bound(load_world(scenario.replace(seed=s))).reward[0] for s in range(8)]
    excess = relaxed_bound(load_world(scenario))[0] - np.mean(best)
    # Taking each of 256 fades at its best may add a 256th of what a user can lose: about a miss
    # in every slot.
    rounding = scenario.users * scenario.slots * (5 + 0.1 * 2**2) / 256
    assert -3 * stats.sem(best) <= excess <= 3 * stats.sem(best) + rounding


@pytest.mark.parametrize(
    ("settings", "inputs", "reason"),
    [
        ({"savings": "laplace"}, Inputs(), "laplace savings"),
        ({}, Inputs(logs=[RadioLog(None, "rate_bps", np.ones(3))]), "channel logs"),
        ({}, Inputs(tasks=TaskRows(None, None, *np.ones((3, 1), int), np.ones(1))), "a trace"),
    ],
)
def test_it_is_declined_with_the_reason_where_it_does_not_apply(settings, inputs, reason):
    with pytest.raises(BoundDeclined, match=reason):
        relaxed_bound(World.build(Scenario(**settings), inputs))
