"""The hindsight bound: what no scheduler can pass, even one that knows every task in advance.

Put a price on each slot and let every task buy what it likes. The tasks' gains, plus the price of
all servers in all slots, are at least what any schedule earns. That holds for any prices that are
not negative, so the search below decides only how tight the bound is, never whether it is one.
A shared band gets a second price in each slot, a rent per hertz, and the same holds.
"""

from dataclasses import dataclass

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.options import Option, options_in
from whittle_common.model.tasks import grants_needed
from whittle_common.model.world import World
from whittle_edge.bounds import BoundDeclined, check_options, check_rising, listed
from whittle_edge.bounds.chains import Chains, can_be_lost, chained
from whittle_edge.bounds.market import Objective, Prices
from whittle_edge.bounds.plans import Plans
from whittle_edge.bounds.whereabouts import POOLED
from whittle_edge.bounds.windows import TASK_SLOTS_LIMIT, Windows

_LOOSE_UNDER = {Option.SHARE_CAP, Option.DEADLINE_QUEUE, *POOLED}
"""These only restrict a schedule further than the bound does."""
_TAKES = {
    *(Option.TRACE, Option.OWN_ARRIVALS, Option.DROP_LOST, Option.WEIGHTS, Option.OWN_PENALTY),
    *(Option.CHANNEL_LOGS, Option.DRAWN_SAVINGS, Option.LEARNING, Option.UPLINK_LIMIT, Option.BAND),
    *(Option.MAP, Option.MOVEMENT, Option.ROAMING, Option.SITE_SPEEDS, Option.ABSENCES),
    *(Option.CLOUD, *_LOOSE_UNDER),
}

_STEPS = 80
_FIRST_STEP, _LAST_STEP = 0.2, 0.003
"""As shares of what a grant is typically worth in the slot."""
_MOMENTUM, _SPREAD_MEMORY = 0.6, 0.9
_ROUNDING = 1e-11
"""Added, relative to the sums, so that a policy that attains the bound never seems to pass it."""


@dataclass(frozen=True)
class Hindsight:
    """A number per site, or one for all in the first place if users roam.

    Reward and completion are bounded each on its own.
    """

    reward: Floats
    completed: Ints
    tasks: Ints
    loose: str = ""
    """Why the best schedule may lie well below it, if there is a reason."""


def hindsight_bound(world: World) -> Hindsight:
    sites = len(world.sites)
    check_options(world, _TAKES, "it plans tasks apart, and its")
    by_task = world.trace and not world.roaming
    if (sites if by_task else max(sites, len(world.devices))) * world.slots > TASK_SLOTS_LIMIT:
        raise BoundDeclined(
            f"the run is past its limit of {TASK_SLOTS_LIMIT:,} user-slots; "
            "use fewer users or slots"
        )
    windows = Windows.of(world)
    objective = Objective.reward(world)
    check_rising(objective.penalty, int(windows.tasks.subtasks.max(initial=0)))
    reward = _lowest_bound(windows, objective)
    misses = -_lowest_bound(windows, Objective.misses())
    tasks = np.bincount(windows.site[windows.tasks.deadline < world.slots], minlength=sites)
    completed = tasks - np.ceil(np.maximum(misses, 0)).astype(np.int64)
    return Hindsight(reward, completed, tasks, _looseness(world, windows))


def _looseness(world: World, windows: Windows) -> str:
    ignored = options_in(world) & _LOOSE_UNDER
    if world.scenario.drop_lost and (can_be_lost(windows) & ~chained(windows)).any():
        ignored |= {Option.DROP_LOST}
    return f"it does not fully allow for {listed(ignored)}" if ignored else ""


def _plans(windows: Windows, objective: Objective) -> Plans:
    """With no more grants for a task than can be of use to it."""
    subtasks = windows.tasks.subtasks
    if objective.is_reward:
        return Plans(windows, -(-subtasks // windows.least_speedup), objective)
    needed = grants_needed(windows.span, subtasks, windows.speedup)
    ends = windows.tasks.deadline < windows.world.slots
    return Plans(windows, needed * (ends & (needed <= windows.span)), objective)


def _lowest_bound(windows: Windows, objective: Objective) -> Floats:
    """Each site's least bound, along a descent that raises the prices of crowded slots."""
    world = windows.world
    sites, band_hz = len(world.sites), world.scenario.band_hz or 0.0
    supply = np.array([site.servers for site in world.sites]).repeat(world.slots)
    discount = np.tile(objective.discount ** np.arange(world.slots), sites)
    plans, queued = _plans(windows, objective), chained(windows)
    scale, cost = plans.typical_prices(), np.bincount(windows.site, plans.ungranted_cost, sites)
    rent_mj: Floats | None = None
    if band_hz and objective.is_reward:
        rent_mj = np.where(supply > 0, plans.typical_rent_mj(), 0.0)
    buyers: list[Plans | Chains] = [plans]
    if queued.any():
        alone, together = (windows.take(np.flatnonzero(which)) for which in (~queued, queued))
        chains = Chains(together, objective)
        buyers = [_plans(alone, objective), chains]
        # A task that could do without grants on its own may want them for those behind it.
        scale = np.maximum(scale, chains.typical_prices(len(supply)))
    prices, drift, spread = np.zeros((3, len(supply)))
    lowest = np.full(sites, np.inf)
    for step in np.geomspace(_FIRST_STEP, _LAST_STEP, _STEPS):
        answers = [buyer.respond(Prices(prices, rent_mj)) for buyer in buyers]
        value, servers, hertz = (np.sum(column, axis=0) for column in zip(*answers, strict=True))
        income = prices * supply + (0 if rent_mj is None else rent_mj * discount * band_hz)
        lowest = np.minimum(lowest, value + windows.totals(income.reshape(sites, -1).sum(axis=1)))
        excess = servers - supply
        # A free slot cannot get cheaper, so its idle servers say nothing about the next step.
        excess[(prices == 0) & (excess < 0)] = 0
        if rent_mj is not None:
            # Where servers have a price, that will bring the buyers to M: the rent is set for M.
            hertz *= np.where(prices > 0, supply / np.maximum(servers, 1e-9), 1)
            rent_mj = rent_mj * np.clip(hertz / band_hz, 0.5, 2) ** (step / _FIRST_STEP)
        elif not excess.any():
            break
        drift += (1 - _MOMENTUM) * (excess - drift)
        spread += (1 - _SPREAD_MEMORY) * (excess**2 - spread)
        prices = np.maximum(prices + step * scale * drift / np.sqrt(spread + 1e-9), 0)
    return np.asarray(lowest + _ROUNDING * (np.abs(lowest) + 2 * cost))
