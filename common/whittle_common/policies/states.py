"""What users tell the station under a central policy, and the view that it makes of that."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Bools, Floats
from whittle_common.model.tasks import LastSlot, TaskView

State = dict[str, Floats]
"""A value per user for each array of a TaskView, and of its `last`."""

_RANGES = {
    "slots_left": (0, 2**53),
    "subtasks_left": (0, limits.SUBTASKS),
    "speedup": (1, limits.SPEEDUP),
    "queued": (0, 2**53),
}
_FLAGS = ("granted", "completed", "missed")
_REQUIRED = (*_RANGES, *_FLAGS, "saving_mj")
_OPTIONAL = tuple(
    field.name
    for field in dataclasses.fields(TaskView)
    if field.type == Floats | None and field.name not in _REQUIRED
)
COLUMNS = (*_REQUIRED, *_OPTIONAL)


def state_of(tasks: TaskView) -> State:
    columns = {name: getattr(tasks.last if name in _FLAGS else tasks, name) for name in _REQUIRED}
    columns |= {name: getattr(tasks, name) for name in _OPTIONAL}
    return {name: np.array(each, np.float64) for name, each in columns.items() if each is not None}


def is_possible(state: State, bidding: Bools) -> bool:
    """Whether it could be that of users, of whom these have work."""
    if any(len(column) != len(bidding) for column in state.values()):
        return False
    if not state.keys() >= set(_REQUIRED):
        return False
    for name, (least, most) in (_RANGES | dict.fromkeys(_FLAGS, (0, 1))).items():
        values = state[name]
        if not ((least <= values) & (values <= most) & (values == np.floor(values))).all():
            return False
    at_work = (state["slots_left"] >= 1) & (state["subtasks_left"] >= 1)
    return bool(at_work[bidding].all() and (np.abs(state["saving_mj"]) <= limits.SAVING_MJ).all())


def joined(states: Sequence[State | None], sizes: Sequence[int]) -> State:
    """Users who said nothing have no work, and what only some could say is NaN for the rest."""
    said = [name for name in _OPTIONAL if any(name in (state or ()) for state in states)]
    unsaid = dict.fromkeys(_REQUIRED, 0.0) | {"speedup": 1.0} | dict.fromkeys(said, np.nan)
    return {
        name: np.concatenate(
            [
                state[name] if state and name in state else np.full(size, instead)
                for state, size in zip(states, sizes, strict=True)
            ]
        )
        for name, instead in unsaid.items()
    }


def view_of(state: State, **of_the_cell: Any) -> TaskView:
    columns: dict[str, Any] = {
        name: column.astype(np.int64 if name in _RANGES else np.float64)
        for name, column in state.items()
        if name not in _FLAGS
    }
    for column in columns.values():
        column.flags.writeable = False
    completed, missed = state["completed"].nonzero()[0], state["missed"].nonzero()[0]
    unfinished = np.repeat([0, 1], [len(completed), len(missed)])
    last = LastSlot(state["granted"] > 0, np.concatenate([completed, missed]), unfinished)
    return TaskView(**columns, last=last, **of_the_cell)
