"""The hindsight bound: what no scheduler can pass, even one that knows every task in advance.

Put a price on each slot and let every task buy what it likes. The tasks' gains, plus the price of
all servers in all slots, are at least what any schedule earns. That holds for any prices that are
not negative, so the search below decides only how tight the bound is, never whether it is one.
"""

from dataclasses import dataclass

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.tasks import MISS, Penalty, grants_needed
from whittle_common.model.world import World
from whittle_edge.bounds import BoundDeclined
from whittle_edge.bounds.plans import TASK_SLOTS_LIMIT, Objective, Plans
from whittle_edge.bounds.windows import Windows

_STEPS = 80
_FIRST_STEP, _LAST_STEP = 0.2, 0.003
"""As shares of what a grant is typically worth in the slot."""
_MOMENTUM, _SPREAD_MEMORY = 0.6, 0.9
_ROUNDING = 1e-11
"""Added, relative to the sums, so that a policy that attains the bound never seems to pass it."""


@dataclass(frozen=True)
class Hindsight:
    """A number per site. Reward and completion are bounded each on its own."""

    reward: Floats
    completed: Ints
    tasks: Ints


def hindsight_bound(world: World) -> Hindsight:
    scenario, sites = world.scenario, len(world.sites)
    if world.roaming is not None:
        raise BoundDeclined("it prices each site apart, and these users may change sites")
    if (sites if world.trace else max(sites, len(world.devices))) * world.slots > TASK_SLOTS_LIMIT:
        raise BoundDeclined(
            f"the run is past its limit of {TASK_SLOTS_LIMIT:,} user-slots; "
            "use fewer users or slots"
        )
    windows = Windows.of(world)
    servers = np.array([site.servers for site in world.sites])
    subtasks, ends = windows.tasks.subtasks, windows.tasks.deadline < world.slots
    usable = -(-subtasks // windows.speedup) * (servers[windows.site] > 0)

    earning = Objective(Penalty.named(scenario.penalty, scenario.alpha), scenario.discount, True)
    reward = _lowest_bound(Plans(windows, usable, earning), windows, servers)

    needed = grants_needed(windows.span, subtasks, windows.speedup)
    useful = needed * (ends & (needed <= np.minimum(windows.span, usable)))
    misses = -_lowest_bound(Plans(windows, useful, Objective(MISS, 1.0, False)), windows, servers)
    tasks = np.bincount(windows.site[ends], minlength=sites)
    return Hindsight(reward, tasks - np.ceil(np.maximum(misses, 0)).astype(np.int64), tasks)


def _lowest_bound(plans: Plans, windows: Windows, servers: Ints) -> Floats:
    """Each site's least bound, along a descent that raises the prices of crowded slots."""
    sites, slots = len(servers), windows.world.slots
    supply = servers.repeat(slots)
    scale = plans.typical_prices()
    prices, drift, spread = np.zeros((3, sites * slots))
    lowest = np.full(sites, np.inf)
    for step in np.geomspace(_FIRST_STEP, _LAST_STEP, _STEPS):
        gains, demand = plans.respond(prices)
        income = (prices * supply).reshape(sites, slots).sum(axis=1)
        lowest = np.minimum(lowest, np.bincount(windows.site, gains, sites) + income)
        excess = demand - supply
        # A free slot cannot get cheaper, so its idle servers say nothing about the next step.
        excess[(prices == 0) & (excess < 0)] = 0
        if not excess.any():
            break
        drift += (1 - _MOMENTUM) * (excess - drift)
        spread += (1 - _SPREAD_MEMORY) * (excess**2 - spread)
        prices = np.maximum(prices + step * scale * drift / np.sqrt(spread + 1e-9), 0)
    cost = np.bincount(windows.site, plans.ungranted_cost, sites)
    return np.asarray(lowest - cost + _ROUNDING * (lowest + cost))
