"""Books what users achieve to the sites at which they achieve it."""

import numpy as np

from user_agent.fleet.outcome import SiteTotals
from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.protocol.messages import Counters

_GRAIN = 2.0**-20
"""Multiples of this add up exactly, so a site's figures do not depend on how users are hosted."""


class SiteLedger:
    """At each handover, what a user has achieved since the last goes to the site that it leaves."""

    def __init__(self, users: int, sites: int, recording: bool) -> None:
        figures = len(Counters._fields) + 1
        self._by_user, self._by_site = np.zeros((figures, users)), np.zeros((figures, sites))
        self._user_slots, self._arrivals = np.zeros((2, sites), np.int64)
        self._moves: list[Ints] | None = [np.zeros((3, 0), np.int64)] if recording else None

    def attend(self, sites: Ints, present: Bools) -> None:
        self._user_slots += np.bincount(sites[present], minlength=len(self._user_slots))

    def hand_over(self, slot: int, rows: Ints, left: Ints, joined: Ints, so_far: Floats) -> None:
        """`so_far` has these users' totals, and then their grants."""
        so_far = np.round(so_far / _GRAIN) * _GRAIN
        for at_sites, gains in zip(self._by_site, so_far - self._by_user[:, rows], strict=True):
            np.add.at(at_sites, left, gains)
        self._by_user[:, rows] = so_far
        np.add.at(self._arrivals, joined, 1)
        if self._moves is not None:
            self._moves.append(np.stack([np.full(len(rows), slot), rows, joined]))

    def totals(self, sites: Ints) -> SiteTotals:
        moves = None if self._moves is None else np.concatenate(self._moves, axis=1)
        return SiteTotals(
            sites, self._by_user, self._by_site, self._user_slots, self._arrivals, moves
        )
