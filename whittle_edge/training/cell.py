"""What an agent for a whole cell observes, and how it becomes a policy."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError, WhittleEdgeWarning
from whittle_common.model.tasks import TaskView
from whittle_common.policies.registry import Bids
from whittle_edge.training.acting import Act, actions_in, bids_of

COLUMNS = ("slots_left", "subtasks_left", "speedup", "saving_mj")
_FURTHER = ("weight", "width_hz", "charge_mj", "local_mj", "cloud_price_mj", "cloud_slots")
LARGEST = 1e15
"""No battery holds more millijoules, and its square is finite in float32."""


def columns_of(tasks: TaskView, on_map: bool) -> tuple[str, ...]:
    further = [column for column in _FURTHER if getattr(tasks, column) is not None]
    return (*COLUMNS, *further, *["price"] * on_map)


def observation(tasks: TaskView, columns: Sequence[str]) -> Floats:
    table = np.empty((len(tasks.slots_left), len(columns)))
    for number, column in enumerate(columns):
        if (values := getattr(tasks, column)) is None:
            raise InputError(f"the agent observes {column}, which this scenario does not have")
        table[:, number] = values
    return table.clip(-LARGEST, LARGEST, out=table)


def cell_policy(act: Act, columns: Sequence[str], names: Sequence[str]) -> Callable[..., Bids]:
    """A station lists its users by name, which need not be the order of a devices file."""
    row_of = {user: row for row, user in enumerate(names)}

    def policy(tasks: TaskView) -> Bids:
        order = np.argsort([row_of.get(user, len(row_of)) for user in tasks.names], kind="stable")
        actions = np.empty(len(order))
        actions[order] = actions_in(act(observation(tasks, columns)[order]), len(order))
        return bids_of(actions)

    return policy


def site_policy(act: Act, columns: Sequence[str], whole: TaskView) -> Callable[..., Bids]:
    """A station sees its own users alone, so the rows of the others are 0."""
    row_of = {user: row for row, user in enumerate(whole.names)}

    def actions(rows: Sequence[int], observed: Floats) -> Floats:
        table = np.zeros((len(row_of), len(columns)))
        table[rows] = observed
        return actions_in(act(table), len(table))[rows]

    def policy(tasks: TaskView) -> Bids:
        if strangers := [user for user in tasks.names if user not in row_of]:
            raise InputError(f"the agent has no row for {strangers[0]!r}, who was not on its map")
        return bids_of(actions([row_of[user] for user in tasks.names], observation(tasks, columns)))

    if whole.cells is not None:
        table = observation(whole, columns)
        rows = (whole.cells == np.bincount(whole.cells).argmax()).nonzero()[0].tolist()
        with np.errstate(all="ignore"):
            alone, together = actions(rows, table[rows]), actions(list(row_of.values()), table)
        if not np.allclose(alone, together[rows], equal_nan=True):
            warnings.warn(
                "the agent looks across sites or draws random numbers, and a station sees only its "
                "own users, so as a policy it will not score what it did in the environment",
                WhittleEdgeWarning,
                stacklevel=3,
            )
    return policy
