"""Warnings about a run on users' files whose figures would mislead."""

import math

import numpy as np

from whittle_common.model.channel import true_link
from whittle_common.model.trace import Trace
from whittle_common.model.uplink import Uplinks
from whittle_common.model.world import World

_FAINT = 0.01
"""A weight below which the discount hides a task."""
_HIDDEN_SHARE = 0.1
_SAMPLE = 20_000


def run_warnings(world: World) -> list[str]:
    found = [_nobody_bids(world)]
    if world.trace is not None:
        found += [_cut_short(world, world.trace), _discounted_away(world, world.trace)]
    return [warning for warning in found if warning]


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
