"""The paper's relaxed bound: M grants a slot on discounted average, not in every slot.

At a fixed price per grant the users no longer compete, and each solves its own problem. Their
expected values, plus the price of M grants in every slot, bound the expected reward of any policy
on these devices. Both approximations below err upwards, so the result stays a bound.
"""

import functools

import numpy as np
from scipy.optimize import minimize_scalar

from user_agent.fleet.arrivals import task_shapes
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model import energy
from whittle_common.model.devices import Devices
from whittle_common.model.options import Option
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import is_lost, subtasks_after
from whittle_common.model.world import World
from whittle_common.policies.penalties import penalty_of
from whittle_edge.bounds import check_options, check_rising

_TAKES = {
    *(Option.MAP, Option.SITE_SPEEDS, Option.LEARNING),
    *(Option.DROP_LOST, Option.SHARE_CAP, Option.OWN_PENALTY),
}
_FADE_LEVELS = (8, 256)
_GRID_POINTS = (65, 1025)
_ARRAY_BUDGET = 2_000_000


def relaxed_bound(world: World) -> Floats:
    """The bound on each site's expected reward."""
    scenario, devices = world.scenario, world.devices
    check_options(world, _TAKES, "it is the paper's bound, whose")
    penalty = penalty_of(scenario)
    check_rising(penalty, scenario.max_subtasks)
    costs = tuple(penalty(np.arange(scenario.max_subtasks + 1)).tolist())
    savings_mj = _savings_mj(devices)
    highest_mj = float(devices.grant_local_mj.max())
    dearest_miss = costs[-1]
    grid_mj = _grid_mj(scenario, dearest_miss, highest_mj)
    # Past max_subtasks, a larger speedup changes nothing.
    speedups = np.minimum(devices.speedup, scenario.max_subtasks)
    # No seed, and no size of cell, changes a lone user's problem.
    model = scenario.replace(seed=0, users=None, servers=None)
    values = {
        speedup: _user_value(model, world.slots, speedup, costs, highest_mj)
        for speedup in np.unique(speedups).tolist()
    }
    horizon = float((scenario.discount ** np.arange(world.slots)).sum())

    def lowest(rows: Ints, servers: int) -> float:
        kinds = [(savings_mj[rows[speedups[rows] == k]], value) for k, value in values.items()]

        def bound(price_mj: float) -> float:
            # A user's value is convex and rising in its margin: a chord lies above it, and so
            # does the grid's first value for any margin below the grid.
            users = sum(np.interp(mj - price_mj, grid_mj, value).sum() for mj, value in kinds)
            return float(users / savings_mj.shape[1] + price_mj * servers * horizon)

        ceiling_mj = highest_mj + dearest_miss
        found = minimize_scalar(
            bound, bounds=(0, ceiling_mj), method="bounded", options={"xatol": 1e-6 * highest_mj}
        )
        return min(bound(0.0), float(found.fun))

    return np.array([lowest(site.rows, site.servers) for site in world.sites])


def _savings_mj(devices: Devices) -> Floats:
    """Equally likely savings, a row per user. Each stands for the worse fades below it."""
    levels = int(np.clip(_ARRAY_BUDGET // len(devices), *_FADE_LEVELS))
    fades = np.append(-np.log1p(-np.arange(1, levels) / levels), np.inf)
    rate = energy.rate_bps(devices.scenario, devices.mean_snr[:, None] * fades)
    own = (devices.grant_local_mj, devices.grant_bits, devices.power_w)
    local_mj, bits, power_w = (column[:, None] for column in own)
    return energy.saving_mj(local_mj, bits, power_w, rate)


def _grid_mj(scenario: Scenario, dearest_miss: float, highest_mj: float) -> Floats:
    """Margins of a grant, its saving less its price. They are densest around 0."""
    states = scenario.max_duration * scenario.max_subtasks
    points = int(np.clip(10 * _ARRAY_BUDGET // states, *_GRID_POINTS))
    unit_mj = highest_mj / 100
    losses = np.sinh(np.linspace(np.arcsinh(-1 - dearest_miss / unit_mj), 0, points)) * unit_mj
    gains = np.sinh(np.linspace(0, np.arcsinh(highest_mj / unit_mj), points // 4)) * unit_mj
    return np.concatenate([losses, gains[1:]])


@functools.lru_cache(maxsize=256)
def _user_value(
    scenario: Scenario, slots: int, speedup: int, costs: tuple[float, ...], highest_mj: float
) -> Floats:
    """A lone user's best expected reward over the run, were every grant to earn each margin."""
    cost, margin_mj = np.array(costs)[:, None], _grid_mj(scenario, costs[-1], highest_mj)
    shapes = np.array(task_shapes(scenario, speedup))
    chance = np.zeros((scenario.max_duration + 1, scenario.max_subtasks + 1))
    chance[shapes[:, 0], shapes[:, 1]] = 1 / len(shapes)
    arrivals = _arrival_chances(scenario.arrival_probability, chance.sum(axis=1), slots)
    arrivals *= scenario.discount ** np.arange(slots)

    left = np.arange(scenario.max_subtasks + 1)
    local, granted = (
        subtasks_after(left, np.array(speedup), np.array(grant)) for grant in (False, True)
    )
    earned = np.where(left[:, None] > 0, margin_mj, -np.inf)
    # Two kinds of task: one that meets its deadline in the run, and one that the run's end cuts.
    ahead = np.zeros((2, len(left), len(margin_mj)))
    ahead[0] = -cost
    total = np.zeros(len(margin_mj))
    for to_go in range(1, min(scenario.max_duration, slots) + 1):
        ahead = np.maximum(ahead[:, local], earned + ahead[:, granted])
        if scenario.drop_lost:
            lost = is_lost(np.array(to_go), left, np.array(speedup))
            ahead[0, lost] = -cost[lost] * scenario.discount ** (to_go - 1)
        total += arrivals[: slots - to_go + 1].sum() * (chance[to_go, :, None] * ahead[0]).sum(0)
        longer = chance[to_go + 1 :].sum(axis=0)
        total += arrivals[slots - to_go] * (longer[:, None] * ahead[1]).sum(axis=0)
        ahead *= scenario.discount
    return total


def _arrival_chances(probability: float, duration_chances: Floats, slots: int) -> Floats:
    """The chance that a user gets a task in each slot, which no policy changes."""
    idle = np.zeros(slots + len(duration_chances))
    idle[0] = 1
    for slot in range(slots):
        idle[slot + 1] += (1 - probability) * idle[slot]
        idle[slot : slot + len(duration_chances)] += probability * idle[slot] * duration_chances
    return probability * idle[:slots]
