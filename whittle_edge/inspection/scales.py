"""The slot, the subtask and the grid that make a run of what was read mean something."""

import math
from typing import Any

import numpy as np

from whittle_common.model.geography import Places
from whittle_common.model.movement import Fixes
from whittle_common.model.records import TaskRows
from whittle_common.model.scenario import Scenario
from whittle_edge.inspection.survey import Column

TRIAL_SLOT_S = 1e-6
"""Tasks are first read in slots this short, which gives their times exactly."""
SLOTS_A_TASK = 5

_MOST_SLOTS = 50_000
_MOST_RINGS = 40
_WIDEST_SPACING_M = 1000
_CLOCK_STEPS_S = (60, 120, 300, 600, 900, 1800, 3600, 21_600, 86_400)


def task_scales(
    tasks: TaskRows, has_ends: bool, size: Column | None, slot_s: float | None
) -> dict[str, Any]:
    """A slot in which a typical task lasts a few, and subtasks of which it needs the edge."""
    lengths_s = (tasks.deadline - tasks.arrival + 1) * TRIAL_SLOT_S
    span_s, count = np.ptp(tasks.arrival) * TRIAL_SLOT_S, len(tasks.arrival)
    if tasks.names and span_s:
        # A user works on one task at a time, so it has only until its next.
        lengths_s = np.minimum(lengths_s, span_s * len(tasks.names) / count)
    typical_s, scales = round(float(np.median(lengths_s)), 5), {}
    if slot_s is None:
        wish_s = typical_s / SLOTS_A_TASK if has_ends else 3 * span_s / count or 1
        whole_s = span_s + float(np.max(tasks.deadline - tasks.arrival)) * TRIAL_SLOT_S
        slot_s = scales["slot_seconds"] = _slot_length(max(wish_s, 2.5 * whole_s / _MOST_SLOTS))
    if not has_ends:
        scales["duration"] = SLOTS_A_TASK * slot_s
    slots = typical_s / slot_s if has_ends else SLOTS_A_TASK
    sizes = np.ones(1) if size is None else size.known[size.known >= 0]
    if (size is None or size.key != "subtasks") and sizes.any():
        subtask_size = round_down(float(sizes.mean()) / max(slots, 1))
        if subtask_size > 1 or (subtask_size < 1 and (size is None or (sizes % 1).any())):
            scales["subtask_size"] = subtask_size
    return scales


def slot_for(fixes: Fixes) -> dict[str, Any]:
    """Nothing, unless slots of a second would be too many. `fixes` are timed in seconds."""
    if (span_s := float(fixes.times.max())) <= _MOST_SLOTS:
        return {}
    # Users that are there only briefly are worth a longer run, or none would get a task.
    brief_s = float(np.median(np.diff(fixes.stay, axis=0))) / (2 * SLOTS_A_TASK)
    slot_s = _slot_length(np.clip(brief_s, span_s / (4 * _MOST_SLOTS), 2.5 * span_s / _MOST_SLOTS))
    return {"slot_seconds": slot_s, "discount": 1} if slot_s > 1 else {}


def grid_for(places: Places, middle: Places) -> dict[str, Any]:
    """Whole rings of sites, enough to bring all but the farthest 1% within a spacing of one."""
    distances_m = places.distance_m(middle)
    radius_m = np.quantile(distances_m[np.isfinite(distances_m)], 0.99, method="higher")
    for spacing_m in (usual_m := Scenario().site_spacing_m, _WIDEST_SPACING_M):
        if (rings := math.ceil((radius_m / spacing_m - 0.8) / math.sqrt(0.75))) <= _MOST_RINGS:
            break
    rings = min(max(rings, 1), _MOST_RINGS)
    wider = {"site_spacing_m": spacing_m} if spacing_m != usual_m else {}
    return {"hex_sites": 3 * rings * (rings + 1) + 1} | wider


def round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(each for digit in (0.5, 1, 2, 5) if (each := float(f"{digit}e{power}")) <= value)


def _slot_length(most_s: float) -> float:
    steps = [step for step in _CLOCK_STEPS_S if step <= most_s]
    return float(steps[-1]) if steps else round_down(max(most_s, 1e-6))
