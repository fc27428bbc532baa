"""Warnings about a run on users' files whose figures would mislead."""

import math

import numpy as np

from whittle_common.model.channel import true_link
from whittle_common.model.trace import Trace
from whittle_common.model.world import World

_FAINT = 0.01
"""A weight below which the discount hides a task."""
_HIDDEN_SHARE = 0.1
_SAMPLE = 20_000


def doubts(world: World) -> list[str]:
    found = [_nobody_bids(world)]
    if world.trace is not None:
        found += [_cut_short(world, world.trace), _discounted_away(world, world.trace)]
    return [doubt for doubt in found if doubt]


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
    if not (scenario.channel or scenario.devices) or own_savings or world.roaming:
        return None
    slots = np.linspace(0, world.slots - 1, _SAMPLE).astype(np.int64)
    saving_mj, rate_bps = true_link(world.devices, world.radio, np.arange(_SAMPLE) % users, slots)
    if (saving_mj > 0).any():
        return None
    usable = rate_bps[~np.isnan(rate_bps)]
    best = f"the best carries {usable.max():,.3g} bit/s" if len(usable) else "all are in an outage"
    suspect = (
        "the log is in other units, as in --unit rate_bps=Mbit/s"
        if scenario.channel
        else "the devices are in other units, as in --unit power_dbm=W, or subtask_bits=kB"
    )
    return f"no link saves energy ({best}), so users will hardly ever bid; it may be that {suspect}"
