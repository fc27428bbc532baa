"""Warnings about a run on users' files whose figures would mislead."""

import math

import numpy as np

from whittle_common.base.arrays import Ints
from whittle_common.model.channel import true_link
from whittle_common.model.file_settings import FILE_SETTINGS
from whittle_common.model.geography import Places
from whittle_common.model.movement import Tracks
from whittle_common.model.neighbours import nearest_sites
from whittle_common.model.trace import Trace
from whittle_common.model.uplink import Uplinks
from whittle_common.model.world import World

_FAINT = 0.01
"""A weight below which the discount hides a task."""
_HIDDEN_SHARE = 0.1
_SAMPLE = 20_000
_FAINTEST_SNR = 1e-3
"""With the default radio, that of a user about 1.5 km from its site."""


def run_warnings(world: World) -> list[str]:
    found = [_out_of_reach(world) or _nobody_bids(world)]
    if world.trace is not None:
        found += [_cut_short(world, world.trace), _discounted_away(world, world.trace)]
    return [warning for warning in found if warning]


def no_grant_warning(world: World, tasks: int, grants: int) -> str | None:
    """For a finished run in which the edge did nothing, unless the cause is known or was told."""
    scenario = world.scenario
    if grants or not any(site.servers for site in world.sites):
        return None
    if world.warnings or _out_of_reach(world) or _nobody_bids(world):
        return None
    everybody = np.arange(len(world.devices))
    saving_mj = true_link(world.devices, world.radio, everybody, 0)[0]
    if world.trace is not None:
        own_mj = world.trace.saving_mj
        saving_mj = np.where(np.isnan(own_mj), saving_mj[world.trace.user], own_mj)
    if not tasks:
        if world.devices.stay is None:
            return None
        cause, cure = "no user stayed long enough for a task", "try a lower --slot-seconds"
    elif not (saving_mj > 0).any():
        cause = "offloading costs every user more energy than it saves"
        cure = "check the distances, the units and any column of savings"
    elif world.trace is not None and (world.trace.subtasks <= world.trace.duration).all():
        cause, cure = "every task can finish on its device in time", "try a lower --subtask-size"
    elif any(getattr(scenario, name) for name in FILE_SETTINGS):
        cause, cure = "no user bid for one", "check --policy, --slot-seconds and the files' units"
    else:
        return None
    return f"no grant was made, as {cause}; {cure}"


def _out_of_reach(world: World) -> str | None:
    """About users who at some time are so far from every site that hardly a bit gets through."""
    scenario, devices = world.scenario, world.devices
    if world.map is None or world.radio is not None or scenario.savings != "physical":
        return None
    user, distance_m = np.arange(len(devices)), devices.columns["distance_m"]
    if any("far from every site" in warning for warning in world.warnings):
        return None
    if world.roaming and isinstance(world.roaming.paths, Tracks):
        user, places = _visited(world.roaming.paths, world.slots - 1)
        distance_m = nearest_sites(places, world.map.places)[1] if len(user) else distance_m[:0]
    if not (far := devices.mean_snr_at(user, distance_m) < _FAINTEST_SNR).any():
        return None
    worst = int(np.argmax(distance_m * far))
    cure = "raise --hex-sites or --site-spacing-m" if scenario.hex_sites else "add sites"
    return (
        f"{len(np.unique(user[far])):,} of {len(devices):,} users are at times too far from every "
        f"site to offload, up to {distance_m[worst] / 1000:,.1f} km "
        f"({devices.names[user[worst]]!r}); {cure}, or check their coordinates"
    )


def _visited(tracks: Tracks, last_slot: int) -> tuple[Ints, Places]:
    """The user and the place of each fix within the run, and of each leg where the run ends it."""
    tracks = tracks.part(np.arange(len(tracks.first)))
    user, times, places = (
        np.repeat(np.arange(len(tracks.first)), tracks.count),
        tracks.times,
        tracks.places,
    )
    before = np.maximum(np.arange(len(user)) - 1, tracks.first[user])
    rows = (times[before] <= last_slot).nonzero()[0]
    start, end, began = places[before[rows]], places[rows], times[before[rows]]
    share = np.where(
        times[rows] > last_slot, (last_slot - began) / np.maximum(times[rows] - began, 1e-12), 1
    )
    east, north = (
        start.east + share * start.eastward_to(end),
        start.north + share * (end.north - start.north),
    )
    return user[rows], Places(east, north, places.in_metres)


def _cut_short(world: World, trace: Trace) -> str | None:
    if not (late := int((trace.deadline >= world.slots).sum())):
        return None
    return (
        f"--slots {world.slots} leaves {late:,} of {len(trace):,} tasks uncounted, as their "
        f"deadlines come later; the whole trace takes {int(trace.deadline.max()) + 1:,} slots"
    )


def _discounted_away(world: World, trace: Trace) -> str | None:
    if (discount := world.scenario.discount) == 1:
        return None
    horizon = math.ceil(math.log(_FAINT) / math.log(discount))
    counted = trace.deadline[trace.deadline < world.slots]
    if (hidden := int((counted >= horizon).sum())) <= _HIDDEN_SHARE * len(counted):
        return None
    return (
        f"the discount of {discount:g} hides {hidden:,} of {len(counted):,} tasks from the reward, "
        f"as from slot {horizon:,} on they weigh under {_FAINT:.0%}; read the undiscounted reward, "
        "or use --discount 1"
    )


def _nobody_bids(world: World) -> str | None:
    """Judged on links spread evenly over the users and the slots."""
    scenario, users = world.scenario, len(world.devices)
    own_savings = world.trace is not None and not np.isnan(world.trace.saving_mj).all()
    # Users far from every site have had their warning, and those that move may come nearer.
    if not (scenario.channel or scenario.devices) or own_savings or world.roaming or world.warnings:
        return None
    rows = np.arange(_SAMPLE) % users
    slots = np.linspace(0, world.slots - 1, _SAMPLE).astype(np.int64)
    saving_mj, rate_bps = true_link(world.devices, world.radio, rows, slots)
    rate_bps = np.nan_to_num(rate_bps)
    best = f"the best carries {rate_bps.max():,.3g} bit/s" if rate_bps.any() else "all are down"
    if not (saving_mj > 0).any():
        unit = "rate_bps=Mbit/s" if scenario.channel else "power_dbm=W"
        return (
            f"no link saves energy ({best}), so users will hardly ever bid; "
            f"if the file is in other units, say so as in --unit {unit}"
        )
    limited = scenario.limits_uplink and scenario.savings == "physical"
    if limited and not Uplinks.of(world.devices, rate_bps, rows).batches().subtasks.any():
        return (
            f"no link can send a subtask within a slot ({best}), so nobody will bid; check "
            "--slot-seconds, and the units as in --unit rate_bps=Mbit/s"
        )
    return None
