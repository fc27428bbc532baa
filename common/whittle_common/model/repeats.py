"""Recognises a run's own tables when they are given back, so that the run repeats.

They hold two things that were worked out and not given: the distances to a grid that had no users
to be centred on, and the savings of users that went on to move. Agreeing with what the scenario
works out, to the last bit, cannot be chance.
"""

import dataclasses

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.model.channel import true_saving_mj
from whittle_common.model.devices import Devices
from whittle_common.model.geography import Places, hexagonal_grid
from whittle_common.model.movement import Paths, Walk
from whittle_common.model.neighbours import nearest_sites
from whittle_common.model.scenario import Scenario
from whittle_common.model.trace import Trace


def drawn_on_grid(scenario: Scenario, users: Places | None, distance_m: Floats | None) -> bool:
    """Whether these users were placed around the scenario's grid, with its middle at 0, 0."""
    if not scenario.hex_sites or users is None or distance_m is None:
        return False
    if not users.in_metres or np.isnan(users.east).any():
        return False
    origin = Places(np.zeros(1), np.zeros(1), in_metres=True)
    grid = hexagonal_grid(scenario.hex_sites, scenario.site_spacing_m, origin)
    return np.array_equal(nearest_sites(users, grid)[1], distance_m)


def without_recorded_savings(
    trace: Trace, devices: Devices, sites: Places, paths: Paths | None
) -> Trace:
    """For users that roam: if the savings are those of their links, the links go on deciding."""
    first = trace.take((trace.arrival == trace.arrival.min()).nonzero()[0])
    if np.isnan(first.saving_mj).any():
        return trace
    if paths is not None:
        distance_m = nearest_sites(Walk(paths).at(int(first.arrival[0])), sites)[1]
        devices = dataclasses.replace(devices, columns=devices.columns | {"distance_m": distance_m})
    drawn_mj = true_saving_mj(devices, None, first.user, first.arrival)
    if devices.scenario.savings != "physical" or not (drawn_mj == first.saving_mj).any():
        return trace
    return dataclasses.replace(trace, saving_mj=np.full(len(trace), np.nan))
