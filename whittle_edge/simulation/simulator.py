"""A simulated run, from a scenario to its result."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from whittle_common.model.scenario import Scenario
from whittle_common.model.world import World
from whittle_common.policies.calling import CannotSpanCells
from whittle_common.policies.registry import POLICIES, traits_of
from whittle_common.program.independence import trial_of, warn_of_dependence
from whittle_common.readers.loading import load_world
from whittle_edge.results.result import Result
from whittle_edge.simulation.networks import Network
from whittle_edge.simulation.shortcuts import can_mix_cells, learns_per_user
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
    if learns_per_user(scenario):
        if traits_of(scenario.policy).central:
            return _result(world, [network], progress)
        with contextlib.suppress(CannotSpanCells):
            return _result(world, [partial(_tried_city, network, scenario)], progress)
    # Live, each user that roams is hosted alone.
    return _result(world, [partial(Network, world, record, fleet_users=1)], progress)


def _tried_city(start: Callable[[], Network], scenario: Scenario) -> Network:
    """A policy that declares nothing bids for many users at once, if a trial shows that it can."""
    trial = trial_of(scenario)
    # An instance of a class may keep state by row, so its rows must stay the same.
    needs_same_rows = isinstance(POLICIES.find(scenario.policy), type)
    if trial is None or trial.looks_across_users or (trial.reads_cell and needs_same_rows):
        raise CannotSpanCells
    city = start()
    for fleet in city.fleets:
        caller = fleet.bidder.prepare()
        assert caller is not None
        caller.spans_cells = not trial.reads_cell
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
    **settings: Any,
) -> Result:
    """Run a scenario in this process. Further keywords change its settings.

    With `record=False` the result holds no tasks or grants, and memory does not grow with slots.
    """
    track_plugins()
    world = load_world((scenario or Scenario()).replace(**settings), named=settings)
    if world.roaming is not None or any(len(site.rows) > _FLEET_USERS for site in world.sites):
        warn_of_dependence(world.scenario)
    return simulate_world(world, record, progress)
