"""What users tell the station under a central policy, and the view that it makes of that."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Bools, Floats
from whittle_common.model.tasks import LastSlot, TaskView, Waiting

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
_NEXT_TASKS = 3
"""How many of its queued tasks a user tells of. Where it has fewer, the rest have no subtasks."""
_NEXT = {
    field: [f"next_{place}_{field}" for place in range(1, _NEXT_TASKS + 1)]
    for field in ("slots_left", "subtasks", "weight")
}
_QUEUE = ("drops", *(name for names in _NEXT.values() for name in names))
COLUMNS = (*_REQUIRED, *_OPTIONAL, *_QUEUE)


def state_of(tasks: TaskView) -> State:
    columns = {name: getattr(tasks.last if name in _FLAGS else tasks, name) for name in _REQUIRED}
    columns |= {name: getattr(tasks, name) for name in _OPTIONAL}
    if tasks.waiting is not None:
        columns |= _queue_columns(tasks.waiting(), len(tasks.names))
    return {name: np.array(each, np.float64) for name, each in columns.items() if each is not None}


def _queue_columns(waiting: Waiting, users: int) -> State:
    order = np.argsort(waiting.user, kind="stable")
    place = np.arange(len(order)) - np.searchsorted(waiting.user[order], waiting.user[order])
    told, place = order[place < _NEXT_TASKS], place[place < _NEXT_TASKS]
    columns: State = {"drops": np.full(users, float(waiting.drops))}
    for field, names in _NEXT.items():
        if (values := getattr(waiting, field)) is not None:
            table = np.zeros((_NEXT_TASKS, users))
            table[place, waiting.user[told]] = values[told]
            columns |= zip(names, table, strict=True)
    return columns


def _waiting_in(state: State) -> Waiting:
    """Only what could be a task is listed."""
    unsaid = np.full(len(state["drops"]), np.nan)
    slots_left, subtasks, weight = (
        np.column_stack([state.get(name, unsaid) for name in names]) for names in _NEXT.values()
    )
    told = (
        (slots_left >= 1) & (slots_left <= 2**53) & (subtasks >= 1) & (subtasks <= limits.SUBTASKS)
    )
    return Waiting(
        told.nonzero()[0],
        slots_left[told].astype(np.int64),
        subtasks[told].astype(np.int64),
        np.where(np.isfinite(weight), weight, 1.0)[told] if "weight" in state else None,
        bool((state["drops"] == 1).any()),
    )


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
    said = [
        name for name in (*_OPTIONAL, *_QUEUE) if any(name in (state or ()) for state in states)
    ]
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
        if name not in (*_FLAGS, *_QUEUE)
    }
    for column in columns.values():
        column.flags.writeable = False
    completed, missed = state["completed"].nonzero()[0], state["missed"].nonzero()[0]
    unfinished = np.repeat([0, 1], [len(completed), len(missed)])
    last = LastSlot(state["granted"] > 0, np.concatenate([completed, missed]), unfinished)
    waiting = partial(_waiting_in, state) if "drops" in state else None
    return TaskView(**columns, last=last, waiting=waiting, **of_the_cell)
