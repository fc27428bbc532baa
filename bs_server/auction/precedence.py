"""STLW: the first M users in Kahn's order, without building the graph.

A user precedes another when its slack and its work are both no larger, and one is smaller. Of the
users that nobody precedes, the highest bidder goes next. So a user waits for the lowest bid among
itself and all that precede it, its bar, and users go out by falling bar. Of those that share a
bar, the one that set it goes first, and the rest are the same problem again.
"""

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints, classes

_GRID_VALUES = 1_000_000


def first_in_order(
    rank: Ints, slack: Floats, work: Ints, cells: Ints, servers: Ints, feasible: bool
) -> Bools:
    """The winners in every cell. `rank` orders the bids from 0 up, without ties.

    With `feasible`, negative slack precedes nobody.
    """
    users, won = len(rank), np.zeros(len(rank), bool)
    if feasible:
        # Only negative slack can precede negative slack, so these users stand apart: as one
        # class with the least slack and the most work.
        late = slack < 0
        slack, work = np.where(late, -1.0, slack), np.where(late, work.max() + 1, work)
    # With each cell's ranks below those of the cells before it, one running minimum serves all.
    rank = rank - cells * users
    row = np.unique(slack, return_inverse=True)[1]
    row += cells * (row.max() + 1)
    rest, free = np.arange(users), servers
    while len(rest):
        bar = _bars(rank, classes(row)[1], classes(work)[1])
        waiting = np.bincount(cells, minlength=len(free))
        last_served = waiting.cumsum() - waiting + np.minimum(free, waiting) - 1
        last_bar = np.where(free > 0, np.sort(bar)[::-1][last_served], users)[cells]
        out = ((bar > last_bar) | (rank == last_bar) | (waiting <= free)[cells]).nonzero()[0]
        won[rest[out]], bar[out] = True, users + 1
        free = free - np.bincount(cells[out], minlength=len(free))
        level = ((bar == last_bar) & (free > 0)[cells]).nonzero()[0]
        rest, rank, row, work, cells = (each[level] for each in (rest, rank, row, work, cells))
    return won


def _bars(rank: Ints, row: Ints, column: Ints) -> Ints:
    """The least rank of each user and those before it, on a grid of slack by work."""
    rows, columns, nobody = int(row.max()) + 1, int(column.max()) + 1, len(rank) + rank.max()
    bar, least = np.empty_like(rank), np.full((1, rows + 1), nobody)
    at_once = max(_GRID_VALUES // rows, 1)
    for first in range(0, columns, at_once):
        part = slice(None) if columns <= at_once else (column // at_once * at_once == first)
        # A border of the columns before, and of no rows.
        least = np.concatenate([least[-1:], np.full((min(at_once, columns), rows + 1), nobody)])
        place = (column[part] - (first - 1)) * (rows + 1) + row[part] + 1
        flat = least.reshape(-1)
        np.minimum.at(flat, place, rank[part])
        np.minimum.accumulate(least, axis=0, out=least)
        np.minimum.accumulate(least, axis=1, out=least)
        bar[part] = np.minimum(flat[place - 1], flat[place - (rows + 1)])
    return np.minimum(bar, rank)
