"""What a learning user observes: its own row of a policy's view, scaled to lie within -1 and 1."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.model.tasks import TaskView, grants_needed, is_lost, weighted

Observations = NDArray[np.float32]


def _squashed(values: Floats | Ints | None, half: float) -> Floats | float:
    """x / (|x| + half), or 0 for what is not in use. It clips nothing, in any scenario."""
    if values is None:
        return 0.0
    finite = np.clip(np.nan_to_num(values), -1e30, 1e30)
    return np.asarray(finite / (np.abs(finite) + half))


def _penalty_mj(tasks: TaskView, subtasks_a_slot: Ints | int) -> Floats:
    unfinished = tasks.subtasks_left - subtasks_a_slot * tasks.slots_left
    return weighted(tasks.penalty(unfinished), tasks.weight)


def _needed(tasks: TaskView) -> Ints:
    return grants_needed(tasks.slots_left, tasks.subtasks_left, tasks.speedup)


# A trained network depends on this order and these scales. They may never change.
_FEATURES: dict[str, Callable[[TaskView], Floats | Bools | float]] = {
    "has_work": lambda t: t.subtasks_left > 0,
    "slots_left": lambda t: _squashed(t.slots_left, 5),
    "subtasks_left": lambda t: _squashed(t.subtasks_left, 15),
    "speedup": lambda t: _squashed(t.speedup, 4),
    "saving_mj": lambda t: _squashed(t.saving_mj, 10),
    "grants_needed": lambda t: _squashed(_needed(t), 3),
    "spare_slots": lambda t: _squashed(t.slots_left - _needed(t), 2),
    "lost": lambda t: is_lost(t.slots_left, t.subtasks_left, t.speedup),
    "penalty_alone_mj": lambda t: _squashed(_penalty_mj(t, 1), 15),
    "penalty_granted_mj": lambda t: _squashed(_penalty_mj(t, t.speedup), 15),
    "queued": lambda t: _squashed(t.queued, 2),
    "price": lambda t: _squashed(t.price, 1),
    "width_hz": lambda t: _squashed(t.width_hz, 1e6),
    "charge_mj": lambda t: 1.0 if t.charge_mj is None else _squashed(t.charge_mj, 1000),
    "cloud_slots": lambda t: _squashed(t.cloud_slots, 5),
}
FEATURES = tuple(_FEATURES)


def observe(tasks: TaskView) -> Observations:
    """A row per user, and a column for each of the FEATURES."""
    table = np.empty((len(tasks.slots_left), len(_FEATURES)), np.float32)
    for column, feature in enumerate(_FEATURES.values()):
        table[:, column] = feature(tasks)
    return table
