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
