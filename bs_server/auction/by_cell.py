"""The choice of `selection`, made in many cells with one pass of NumPy."""

import numpy as np

from bs_server.auction.selection import TieBreak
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


def _grouped(rows: Ints, cells: Ints, count: int) -> Ints:
    """These rows by cell, and within a cell as they were."""
    # NumPy sorts integers of up to 16 bits by counting, which is several times quicker.
    narrow = cells[rows].astype(np.min_scalar_type(count))
    return rows[np.argsort(narrow, kind="stable")]
