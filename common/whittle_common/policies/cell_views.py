"""Cuts a view of many cells into plain views, each of one cell's users."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np

from whittle_common.base.arrays import Ints
from whittle_common.model.tasks import ByCell, LastSlot, TaskView, Waiting, read_only


def cell_views(tasks: TaskView, groups: Ints) -> Iterator[tuple[int, Ints, TaskView]]:
    """Each group that has users: its number, their rows in the whole, and their view.

    `groups` has each user's. The users of one group are all in one cell.
    """
    assert tasks.cells is not None
    order = np.argsort(groups, kind="stable")
    position = np.argsort(order)
    edges = np.append(0, np.bincount(groups).cumsum())
    whole = vars(tasks) | {"cells": None}
    columns = [
        (name, read_only(each[order])) for name, each in whole.items() if type(each) is np.ndarray
    ]
    names = [tasks.names[row] for row in order.tolist()]
    prices, last = read_only(tasks.prices_by_cell), tasks.last
    servers = tasks.servers.values.tolist() if isinstance(tasks.servers, ByCell) else None
    granted, ended = last.granted[order], position[last.ended_rows]
    by_position = np.argsort(ended, kind="stable")
    ended, unfinished = ended[by_position], last.ended_unfinished[by_position]
    ended_edges, bounds = ended.searchsorted(edges).tolist(), edges.tolist()
    waiting = tasks.waiting and functools.cache(tasks.waiting)
    cells = tasks.cells[order].tolist()
    for group in np.diff(edges).nonzero()[0].tolist():
        rows, ends = slice(*bounds[group : group + 2]), slice(*ended_edges[group : group + 2])
        cell = cells[rows.start]
        # The constructor of a frozen class would take longer than all the rest.
        view = object.__new__(TaskView)
        fields = vars(view)
        fields.update(whole, names=names[rows], prices=prices[cell])
        for name, column in columns:
            fields[name] = column[rows]
        fields["last"] = LastSlot(granted[rows], ended[ends] - rows.start, unfinished[ends])
        if servers is not None:
            fields["servers"] = servers[cell]
        if waiting is not None:
            fields["waiting"] = functools.partial(_waiting_among, waiting, position, rows)
        yield group, order[rows], view


def _waiting_among(everybody: Callable[[], Waiting], position: Ints, rows: slice) -> Waiting:
    waiting = everybody()
    user = position[waiting.user]
    own = (rows.start <= user) & (user < rows.stop)
    return dataclasses.replace(
        waiting,
        user=user[own] - rows.start,
        slots_left=waiting.slots_left[own],
        subtasks=waiting.subtasks[own],
        weight=None if waiting.weight is None else waiting.weight[own],
    )
