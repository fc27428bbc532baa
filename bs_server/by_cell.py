"""The choices of `selection` and `precedence`, made in many cells with one pass of NumPy."""

import numpy as np

from bs_server.precedence import first_in_order
from bs_server.selection import TieBreak
from whittle_common.base.arrays import Bools, Floats, Ints


def highest_by_cell(
    bids: Floats, cells: Ints, servers: Ints, ties: TieBreak
) -> tuple[Bools, Floats]:
    """The winners, and each cell's price, exactly as `highest` gives them cell by cell."""
    bidders = np.bincount(cells, minlength=len(servers))
    full = (bidders > servers).nonzero()[0]
    prices = np.zeros(len(servers))
    if not len(full):
        return np.ones(len(bids), bool), prices
    order = _grouped(np.argsort(bids), cells, len(servers))
    seats = servers[full]
    cut = bidders.cumsum()[full] - seats
    first_out = bids[order[cut - 1]]
    last_in = np.where(seats > 0, bids[order.take(cut, mode="clip")], np.inf)
    prices[full] = np.where(seats > 0, last_in / 2 + first_out / 2, first_out)
    bar = np.full(len(servers), -np.inf)
    bar[full] = last_in
    own_bar = bar[cells]
    won = bids >= own_bar
    if (first_out == last_in).any():
        surplus = np.bincount(cells[won], minlength=len(servers)) - servers
        tied = ((bids == own_bar) & (surplus > 0)[cells]).nonzero()[0]
        tied = _grouped(tied[np.argsort(ties(tied))], cells, len(servers))
        home = cells[tied]
        place = np.arange(len(tied)) - np.searchsorted(home, home)
        won[tied[place < surplus[home]]] = False
    return won, prices


def first_in_order_by_cell(
    rank: Ints, slack: Floats, work: Ints, cells: Ints, servers: Ints, feasible: bool
) -> Bools:
    """The winners that `first_in_order` gives cell by cell."""
    bidders = np.bincount(cells, minlength=len(servers))
    won = (bidders <= servers)[cells]
    seats = servers * (bidders > servers)
    rows = _grouped((seats[cells] > 0).nonzero()[0], cells, len(servers))
    if not len(rows):
        return won
    # Loop over whichever are fewer: the servers of a cell, or the cells.
    if seats.max() <= np.count_nonzero(seats):
        state = (rank[rows], slack[rows], work[rows], cells[rows])
        won[rows] = _one_server_at_a_time(*state, seats, feasible)
        return won
    for own in np.split(rows, np.flatnonzero(np.diff(cells[rows])) + 1):
        most = int(seats[cells[own[0]]])
        own_rank = np.argsort(np.argsort(rank[own]))
        won[own] = first_in_order(own_rank, slack[own], work[own], most, feasible)
    return won


def _one_server_at_a_time(
    rank: Ints, slack: Floats, work: Ints, cells: Ints, seats: Ints, feasible: bool
) -> Bools:
    """Kahn's order itself: in every cell, the highest bidder that nobody precedes goes next."""
    work = np.unique(work, return_inverse=True)[1]
    if feasible:
        late = slack < 0
        slack, work = np.where(late, -1.0, slack), np.where(late, len(work), work)
    # With each cell's work below that of the cells before it, one running minimum serves all.
    work = work - cells * (len(work) + 1)
    waiting = np.lexsort((work, slack, cells))
    won = np.zeros(len(rank), bool)
    for taken in range(int(seats.max())):
        waiting = waiting[seats[cells[waiting]] > taken]
        own_work, own_slack = work[waiting], slack[waiting]
        least = np.minimum.accumulate(own_work)
        # Of those with the least work so far, only the first and its equals are free.
        first = np.flatnonzero(np.append(True, least[1:] < least[:-1]))
        least_slack = np.repeat(own_slack[first], np.diff(first, append=len(waiting)))
        free = waiting[(own_work == least) & (own_slack == least_slack)]
        best = np.full(len(seats), -1)
        np.maximum.at(best, cells[free], rank[free])
        won[free[rank[free] == best[cells[free]]]] = True
        waiting = waiting[~won[waiting]]
    return won


def _grouped(rows: Ints, cells: Ints, count: int) -> Ints:
    """These rows by cell, and within a cell as they were."""
    # NumPy sorts integers of up to 16 bits by counting, which is several times quicker.
    narrow = cells[rows].astype(np.min_scalar_type(count))
    return rows[np.argsort(narrow, kind="stable")]
