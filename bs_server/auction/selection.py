"""Choosing the M highest bids, and the price at which they clear."""

from collections.abc import Callable

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints, Keys

TieBreak = Callable[[Ints], Keys]
"""The tie-breaking hashes of some of the bidders. The larger hash wins."""


def highest(bids: Floats, servers: int, ties: TieBreak) -> tuple[Bools, float]:
    """The winners, and the price: midway from the last winner to the first loser, if any."""
    losers = len(bids) - servers
    if losers <= 0:
        return np.ones(len(bids), bool), 0.0
    if servers == 0:
        return np.zeros(len(bids), bool), float(bids.max())
    ranked = np.partition(bids, losers)
    last_in, first_out = ranked[losers], ranked[:losers].max()
    won = bids >= last_in
    if first_out == last_in:
        tied = (bids == last_in).nonzero()[0]
        surplus = np.count_nonzero(won) - servers
        won[tied[np.argpartition(ties(tied), surplus)[:surplus]]] = False
    return won, float(last_in / 2 + first_out / 2)


def highest_by_cell(
    bids: Floats, cells: Ints | None, servers: Ints, ties: TieBreak
) -> tuple[Bools, Floats]:
    """What `highest` gives in each cell, with one pass of NumPy. Without `cells` there is one."""
    if cells is None:
        # One cell needs no sort.
        won, price = highest(bids, servers.item(), ties)
        return won, np.array([price])
    bidders = np.bincount(cells, minlength=len(servers))
    full = (bidders > servers).nonzero()[0]
    prices = np.zeros(len(servers))
    if not len(full):
        return np.ones(len(bids), bool), prices
    ascending, starts = _sorted_by_cell(bids, cells, bidders)
    free = servers[full]
    cut = (starts + bidders)[full] - free
    first_out = ascending[cut - 1]
    last_in = np.where(free > 0, ascending.take(cut, mode="clip"), np.inf)
    prices[full] = np.where(free > 0, last_in / 2 + first_out / 2, first_out)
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


def _sorted_by_cell(bids: Floats, cells: Ints, bidders: Ints) -> tuple[Floats, Ints]:
    """Each cell's bids in ascending order, and the place at which each cell's begin."""
    starts, width = bidders.cumsum() - bidders, int(bidders.max())
    if width * len(bidders) > 2 * len(bids) or (cells[1:] < cells[:-1]).any():
        return bids[_grouped(np.argsort(bids), cells, len(bidders))], starts
    # Runs side by side come in order and of like size, and short rows sort several times faster.
    table, rows = np.full((len(bidders), width), np.inf), np.arange(len(bidders)) * width
    table.ravel()[np.arange(len(bids)) + (rows - starts).repeat(bidders)] = bids
    table.sort(axis=1)
    return table.ravel(), rows


def _grouped(rows: Ints, cells: Ints, count: int) -> Ints:
    """These rows by cell, and within a cell as they were."""
    # NumPy sorts integers of up to 16 bits by counting, which is several times quicker.
    narrow = cells[rows].astype(np.min_scalar_type(count))
    return rows[np.argsort(narrow, kind="stable")]


def ranks(bids: Floats, ties: TieBreak) -> Ints:
    """Each bidder's place from the lowest, 0, upwards."""
    order = np.argsort(bids)
    ascending = bids[order]
    equal = ascending[1:] == ascending[:-1]
    if equal.any():
        places = np.flatnonzero(np.append(equal, False) | np.append(False, equal))
        tied = order[places]
        tied = tied[np.argsort(ties(tied))]
        order[places] = tied[np.argsort(bids[tied], kind="stable")]
    rank = np.empty(len(bids), np.int64)
    rank[order] = np.arange(len(bids))
    return rank
