"""The last slots as the station saw them, from which the page shows any one user's."""

import math
from collections import deque
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bs_server.cell.roster import Layout
from bs_server.cell.station import Station
from whittle_common.base.arrays import Bools, Floats, Ints, Keys
from whittle_common.protocol.messages import Offers

_MOST_SLOTS = 60
_MOST_BYTES = 32_000_000


class _Slot(NamedTuple):
    number: int
    price: float
    keys: Keys
    bidding: Bools
    bids: Floats
    granted: Bools
    edges: Ints
    streams: Floats
    """A row each: whether it reported, and its tasks completed and missed before this slot."""
    standing: dict[str, tuple[float, int]]
    """By user: its bid at the close, and its grants so far."""

    @property
    def size_bytes(self) -> int:
        arrays = (self.keys, self.bidding, self.bids, self.granted, self.edges, self.streams)
        return sum(array.nbytes for array in arrays) + 200 * len(self.standing)


class Recent:
    """Keeps whole arrays, so recording costs nothing per user. A large cell keeps fewer slots."""

    def __init__(self, station: Station) -> None:
        self._station = station
        self._slots: deque[_Slot] = deque()
        self.size_bytes = 0
        station.on_close = self._record

    def slots_of(self, name: str) -> dict[str, Any]:
        """Of a connected user, newest slot first. Outcomes are those of its whole stream."""
        member = self._station.roster.holders.get(name)
        if member is None:
            return {"name": name, "connected": False, "slots": []}
        key, rows = member.keys[member.names.index(name)], []
        after = np.array(member.counters[:2])
        for slot in reversed(self._slots):
            if slot.number < member.joined_slot:
                break
            row = int(np.flatnonzero(slot.keys == key)[0])
            reported, *before = slot.streams[np.searchsorted(slot.edges, row, "right") - 1]
            bid = slot.bids[np.count_nonzero(slot.bidding[:row])] if slot.bidding[row] else math.nan
            grants = int(slot.granted[row])
            if member.standing:
                bid, grants = slot.standing.get(name, (math.nan, 0))
                if slot.number == member.joined_slot:
                    before = list(member.counted_from[:2])
            completed, missed = (after - before).tolist()
            after = np.array(before)
            rows.append(
                {
                    "slot": slot.number,
                    "bid": float(bid) if math.isfinite(bid) else None,
                    "price": slot.price,
                    "grants": grants,
                    "late": not (reported or member.standing or slot.number == member.joined_slot),
                    "completed": completed,
                    "missed": missed,
                }
            )
        if member.standing:
            # Its grants are a running total, which began at 0 unless that slot is forgotten.
            start = [{"grants": 0}] if rows and rows[-1]["slot"] == member.joined_slot else []
            rows = [
                row | {"grants": max(row["grants"] - earlier["grants"], 0)}
                for row, earlier in pairwise([*rows, *start])
            ]
        return {"name": name, "connected": True, "stream_users": len(member.names), "slots": rows}

    def _record(self, number: int, layout: Layout, offers: Offers, granted: Bools) -> None:
        station = self._station
        streams = [(m.offers is not None, *m.counters[:2]) for m in layout.members]
        standing = station.scheduler.standing_bids()
        prices = station.scheduler.prices if standing else station.auction.prices
        slot = _Slot(
            number,
            float(prices[-1]),
            layout.keys,
            offers.bidding,
            offers.bids,
            granted,
            np.array(layout.edges),
            np.array(streams, float),
            standing,
        )
        self._slots.append(slot)
        self.size_bytes += slot.size_bytes
        while len(self._slots) > _MOST_SLOTS or self.size_bytes > _MOST_BYTES:
            self.size_bytes -= self._slots.popleft().size_bytes
