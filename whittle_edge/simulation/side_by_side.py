"""Many small runs as one array, since NumPy takes little longer over 2,000 users than over 100.

Each run becomes some sites of one map. Users meet only at their own site's auction, so every run
gives what it would alone, to the last bit.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from user_agent.fleet.outcome import FleetOutcome
from whittle_common.base.arrays import Ints
from whittle_common.model.channel import Radio
from whittle_common.model.devices import Devices
from whittle_common.model.scenario import Scenario
from whittle_common.model.trace import Trace
from whittle_common.model.world import World
from whittle_edge.results.result import Result
from whittle_edge.simulation.networks import Network
from whittle_edge.simulation.shortcuts import can_run_side_by_side


class Run(NamedTuple):
    result: Result
    """Not recorded."""
    misses: Ints
    """Two rows: the deadline of each task that was missed, and what was left of it."""


def likeness(scenario: Scenario) -> Scenario:
    """Equal for scenarios that can run side by side on the same files."""
    return scenario.replace(seed=0, users=None, servers=None)


has_room_for_others = can_run_side_by_side


def simulate_side_by_side(worlds: Sequence[World]) -> list[Run]:
    network, edges = Network(joined(worlds)), _edges(worlds)
    [fleet], noted = network.fleets, []
    for done in network.run():
        missed = fleet.last.ended_unfinished.nonzero()[0]
        slot = np.full(len(missed), done - 1)
        noted.append([fleet.last.ended_rows[missed], slot, fleet.last.ended_unfinished[missed]])
    misses = np.concatenate(noted, axis=1)
    run_of_miss = edges.searchsorted(misses[0], side="right") - 1
    return [
        Run(result, misses[1:, run_of_miss == number])
        for number, result in enumerate(results(network, worlds))
    ]


def results(network: Network, worlds: Sequence[World]) -> list[Result]:
    """Each run's, from a network of these worlds `joined`."""
    [fleet], edges, found = network.fleets, _edges(worlds), []
    whole, latencies = fleet.outcome(), fleet.latencies()
    for number, world in enumerate(worlds):
        rows, used_mj = slice(*edges[number : number + 2]), whole.energy_used_mj
        own = FleetOutcome(
            totals=whole.totals[:, rows],
            grant_counts=whole.grant_counts[rows],
            counts={key: counts[rows] for key, counts in whole.counts.items()},
            latencies=latencies[number],
            energy_used_mj=None if used_mj is None else used_mj[rows],
        )
        found.append(Result(world, [(np.arange(len(world.devices)), own)]))
    return found


def _edges(worlds: Sequence[World]) -> Ints:
    return np.cumsum([0, *(len(world.devices) for world in worlds)])


def joined(worlds: Sequence[World]) -> World:
    """One map, of which each of these worlds is some sites."""
    edges = _edges(worlds)
    first, placed = worlds[0], list(zip(worlds, edges.tolist(), strict=False))
    sites = [
        dataclasses.replace(site, rows=site.rows + offset)
        for world, offset in placed
        for site in world.sites
    ]
    trace = radio = None
    if first.trace is not None:
        parts = [(world.trace, offset) for world, offset in placed if world.trace is not None]
        trace = Trace.join([dataclasses.replace(t, user=t.user + offset) for t, offset in parts])
        trace = trace.take(np.argsort(trace.arrival, kind="stable"))
    if first.radio is not None:
        links = [world.radio for world in worlds]
        radio = Radio(
            first.radio.values, **_columns(links, "quantity", "start", "length", "offset")
        )
    each = [world.devices for world in worlds]
    devices = Devices(
        first.scenario,
        names=[name for own in each for name in own.names],
        columns={
            name: np.concatenate([own.columns[name] for own in each]) for name in each[0].columns
        },
        run=np.repeat(np.arange(len(worlds)), np.diff(edges)),
        **_columns(each, "keys", "server_ghz", "stay"),
    )
    return World(devices, first.slots, trace, radio, tuple(sites))


def _columns(owners: Sequence[object], *names: str) -> dict[str, Any]:
    return {
        name: np.concatenate([getattr(owner, name) for owner in owners], axis=-1)
        for name in names
        if getattr(owners[0], name) is not None
    }
