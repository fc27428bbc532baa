"""A simulated run, from a scenario to its result."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Unpack

import numpy as np

from whittle_common.model.keywords import ScenarioKeywords
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import World
from whittle_common.policies.calling import CannotSpanCells, Scope
from whittle_common.policies.registry import traits_of
from whittle_common.program.independence import trial_of, warn_of_dependence
from whittle_common.readers.loading import load_world, warn_if_no_grant
from whittle_edge.results.result import Result
from whittle_edge.simulation.networks import Network
from whittle_edge.simulation.shortcuts import can_mix_cells
from whittle_edge.simulation.trials import learns_alike_together, warn_of_own_parts
from whittle_edge.tracking.reads import track_plugins

Progress = Callable[[int, int], None]
"""Told how many steps are done, and of how many."""

_FLEET_USERS = 100_000
"""Users in one array: enough to spread NumPy's overhead, few enough for the processor's cache."""


def simulate_world(world: World, record: bool, progress: Progress | None = None) -> Result:
    scenario, network = world.scenario, partial(Network, world, record, _FLEET_USERS)
    if can_mix_cells(scenario):
        return _result(world, [network], progress)
    if world.roaming is None:
        # A plug-in has each cell to itself, as it has live.
        cells = [partial(network, site=site) for site in world.sites if len(site.rows)]
        return _result(world, cells, progress)
    # Live, each user that roams is hosted alone. The result must be the same here.
    if not learns_alike_together(scenario):
        return _result(world, [partial(Network, world, record, fleet_users=1)], progress)
    if (traits := traits_of(scenario.policy)).central or traits.per_user:
        return _result(world, [network], progress)
    if trial := trial_of(scenario):
        with contextlib.suppress(CannotSpanCells):
            return _result(world, [partial(_with_scope, network, trial.scope)], progress)
    return _result(world, [partial(_with_scope, network, "user")], progress)


def _with_scope(start: Callable[[], Network], scope: Scope) -> Network:
    city = start()
    for fleet in city.fleets:
        caller = fleet.bidder.prepare()
        assert caller is not None
        caller.scope = scope
    return city


def _result(
    world: World, networks: Sequence[Callable[[], Network]], progress: Progress | None
) -> Result:
    outcomes, prices = [], []
    for number, start in enumerate(networks):
        network = start()
        for done in network.run():
            if progress is not None:
                progress(number * world.slots + done, len(networks) * world.slots)
        outcomes += network.outcomes()
        prices.append(np.zeros(0) if network.prices is None else network.prices)
    return Result(world, outcomes, prices)


@Scenario.as_keywords
def simulate(
    scenario: Scenario | None = None,
    *,
    record: bool = True,
    progress: Progress | None = None,
    **settings: Unpack[ScenarioKeywords],
) -> Result:
    """Run a scenario in this process. Further keywords change its settings.

    With `record=False` the result holds no tasks or grants, and memory does not grow with slots.
    """
    track_plugins()
    world = load_world((scenario or Scenario()).replace(**settings), named=settings)
    split = world.roaming is not None or any(len(s.rows) > _FLEET_USERS for s in world.sites)
    if split and not traits_of(world.scenario.policy).per_user:
        warn_of_dependence(world.scenario)
    warn_of_own_parts(world.scenario)
    result = simulate_world(world, record, progress)
    warn_if_no_grant(world, result.summary)
    return result
