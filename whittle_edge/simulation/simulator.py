"""A simulated run, from a scenario to its result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from whittle_common.model.scenario import Scenario
from whittle_common.model.world import World
from whittle_common.program.independence import warn_of_dependence
from whittle_common.readers.loading import load_world
from whittle_edge.results.result import Result
from whittle_edge.simulation.networks import (
    Simulated,
    SimulatedCell,
    SimulatedCity,
    SimulatedCrowd,
    SimulatedMap,
    is_built_in,
)

Progress = Callable[[int, int], None]
"""Told how many steps are done, and of how many."""

_FLEET_USERS = 100_000
"""Users in one array: enough to spread NumPy's overhead, few enough for the processor's cache."""


def simulate_world(world: World, record: bool, progress: Progress | None = None) -> Result:
    starts: list[Callable[[], Simulated]]
    together = is_built_in(world.scenario)
    if world.roaming is not None and together:
        starts = [partial(SimulatedCity, world, record, _FLEET_USERS)]
    elif world.roaming is not None:
        starts = [partial(SimulatedCrowd, world, record)]
    elif len(world.sites) > 1 and together:
        starts = [partial(SimulatedMap, world, record, _FLEET_USERS)]
    else:
        sites = [site for site in world.sites if len(site.rows)]
        starts = [partial(SimulatedCell, world, site, record, _FLEET_USERS) for site in sites]
    accounts, prices = [], []
    for number, start in enumerate(starts):
        cell = start()
        for done in cell.run():
            if progress is not None:
                progress(number * world.slots + done, len(starts) * world.slots)
        accounts += cell.accounts()
        prices.append(np.zeros(0) if cell.prices is None else cell.prices)
    return Result(world, accounts, prices)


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
    world = load_world((scenario or Scenario()).replace(**settings))
    if any(len(site.rows) > _FLEET_USERS for site in world.sites):
        warn_of_dependence(world.scenario)
    return simulate_world(world, record, progress)
