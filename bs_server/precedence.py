"""STLW: the first M users in Kahn's order, without building the graph.

A user precedes another when its slack and its work are both no larger, and one is smaller.
Users equal in both form a class. A class frees its successors once its lowest bidder is out, so
the classes finish in Kahn's order by their lowest bids. Between two such moments, the members
of the free classes go out by bid alone.
"""

from bisect import bisect_right

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints, classes


def first_in_order(rank: Ints, slack: Floats, work: Ints, servers: int, feasible: bool) -> Bools:
    """`rank` orders the bids, without ties. With `feasible`, negative slack precedes nobody."""
    users = len(rank)
    if feasible:
        # Only negative slack can precede negative slack, so these users stand apart: as one
        # class with the least slack and the most work.
        late = slack < 0
        slack, work = np.where(late, -1.0, slack), np.where(late, work.max() + 1, work)
    works, column = classes(work)
    row = np.unique(slack, return_inverse=True)[1]
    cells, member_of = classes(row * len(works) + column)
    lowest = np.full(len(cells), users)
    np.minimum.at(lowest, member_of, rank)
    finished, freed_at = _finish_classes(
        cells % len(works), lowest, np.bincount(member_of), servers
    )

    def out_after(done: int) -> Bools:
        """Who is out at the moment that so many classes have finished."""
        bar = np.append(np.minimum.accumulate(lowest[finished[:done]][::-1])[::-1], users)
        return rank >= bar[np.minimum(freed_at, done)][member_of]

    moments = range(1, len(finished) + 1)
    done = bisect_right(moments, servers, key=lambda n: int(np.count_nonzero(out_after(n))))
    won = out_after(done)
    free = np.flatnonzero((freed_at <= done)[member_of] & ~won)
    spare = servers - np.count_nonzero(won)
    if spare and len(free):
        won[free[np.argsort(rank[free])[-spare:]]] = True
    return won


def _finish_classes(column: Ints, lowest: Ints, size: Ints, servers: int) -> tuple[Ints, Ints]:
    """The first classes to finish, and for each class how many had finished when it became free.

    Classes are numbered by slack, then work, and a column holds those of equal work. Only the
    first unfinished class of a column can be free, and it is unless a column of less work has an
    earlier one.
    """
    end = len(column)
    by_column = np.argsort(column, kind="stable")
    follows = column[by_column[1:]] == column[by_column[:-1]]
    below = np.full(end, end)
    below[by_column[:-1][follows]] = by_column[1:][follows]
    heads = by_column[np.append(True, ~follows)]
    lowest = np.append(lowest, -1)
    freed_at = np.full(end + 1, end + 1)
    finished: list[int] = []
    while servers > 0 and len(finished) < end:
        free = np.minimum.accumulate(heads)
        freed_at[free] = np.minimum(freed_at[free], len(finished))
        best = free[lowest[free].argmax()]
        heads[column[best]] = below[best]
        finished.append(best)
        servers -= size[best]
    return np.array(finished, np.int64), freed_at[:end]
