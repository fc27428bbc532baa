"""The best schedule in hindsight, by integer programming. It is for small cases only.

It measures the hindsight bound's own slack: each chain takes one path through its graph, and at
most M of the paths hold a grant in any slot.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from whittle_common.model.options import Option
from whittle_edge.bounds import BoundDeclined, check_options
from whittle_edge.bounds.chains import Chains
from whittle_edge.bounds.market import Objective, Prices
from whittle_edge.bounds.windows import Windows

_TAKES = {
    *(Option.TRACE, Option.OWN_ARRIVALS, Option.DROP_LOST, Option.WEIGHTS, Option.OWN_PENALTY),
    *(Option.CHANNEL_LOGS, Option.DRAWN_SAVINGS, Option.UPLINK_LIMIT, Option.LEARNING),
    *(Option.MAP, Option.SITE_SPEEDS),
}


def optimum(windows: Windows, objective: Objective, patience_s: float = 60) -> tuple[float, float]:
    """What some schedule attains, and what none can pass. They are equal unless time ran out."""
    world = windows.world
    check_options(world, _TAKES, "the solver's")
    chains = Chains(windows, objective)
    supply = np.array([site.servers for site in world.sites]).repeat(world.slots)
    grant_cost = chains.market.quote(Prices(np.zeros(len(supply)), None)).cost[chains.pair]
    (waits_to, wait_cost), (buys_to, buy_cost) = chains.ways
    states = len(waits_to)
    reached = np.zeros(states + 1, bool)
    reached[chains.starts] = True
    for layer in chains.layers:
        reached[waits_to[layer][reached[layer]]] = reached[buys_to[layer][reached[layer]]] = True
    waits = reached[:states].nonzero()[0]
    buys = waits[np.isfinite(grant_cost[waits])]
    moves = len(waits) + len(buys)

    def incidence(rows: np.ndarray, height: int) -> sparse.csr_array:
        """A column for each of the last moves, with a one in its row."""
        columns = np.arange(moves - len(rows), moves)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (height, moves))

    leaving = incidence(np.concatenate([waits, buys]), states + 1)
    entering = incidence(np.concatenate([waits_to[waits], buys_to[buys]]), states + 1)
    starting = np.bincount(chains.starts, minlength=states + 1)[waits]
    granted = incidence(chains.market.index[chains.pair[buys]], len(supply))
    found = milp(
        np.concatenate([wait_cost[waits], (buy_cost + grant_cost)[buys]]),
        integrality=np.ones(moves, np.int64),
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint((leaving - entering)[waits], starting, starting),
            LinearConstraint(granted, 0, supply),
        ],
        options={"time_limit": patience_s, "mip_rel_gap": 1e-6},
    )
    if found.fun is None:
        raise BoundDeclined(f"the solver found no schedule in {patience_s:g} s")
    certain = float(chains.certain_cost.sum())
    return -found.fun - certain, -found.mip_dual_bound - certain
