"""The users of one agent, as its session drives them: one array, cut into streams."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from whittle_common.base.arrays import Bools, Floats
from whittle_common.protocol.messages import (
    BandTerms,
    Counters,
    Decision,
    Offers,
    Report,
    Rules,
    Welcome,
)


class Users(Protocol):
    """What a session drives: modelled devices, or an application's real work."""

    @property
    def names(self) -> Sequence[str]: ...

    def adopt(self, rules: Rules, pace_s: float | None, from_start: bool) -> None: ...

    def offers(self, prices: Floats) -> Offers: ...

    def end_slot(self, granted: Bools) -> None: ...

    def counters(self, edges: Sequence[int]) -> list[Counters]: ...


@runtime_checkable
class BandUsers(Protocol):
    """Users that can also share a band. Any others send as if they had channels of their own."""

    def hear(self, band: BandTerms | None) -> None: ...

    def end_slot(self, granted: Bools, width_hz: Floats | None = None) -> None: ...


class UsersByStream:
    """Cuts the open slot's bids into a report for each stream, and joins the streams' grants."""

    def __init__(self, users: Users, per_stream: int, counting: bool) -> None:
        self._users, self._counting = users, counting
        self._on_band = users if isinstance(users, BandUsers) else None
        self._edges = [*range(0, len(users.names), per_stream), len(users.names)]
        self.streams = len(self._edges) - 1
        self._prices: Floats = np.zeros(0)
        self.open_slot()

    def names(self, stream: int) -> list[str]:
        return list(self._users.names[self._edges[stream] : self._edges[stream + 1]])

    def count(self, stream: int) -> int:
        return self._edges[stream + 1] - self._edges[stream]

    def take_prices(self, news: Welcome | Decision) -> None:
        self._prices = news.prices
        if self._on_band is not None:
            self._on_band.hear(news.band)

    def open_slot(self) -> None:
        """Forget the bids and the grants."""
        self._granted = np.zeros(self._edges[-1], bool)
        self._bidding = self._granted.copy()
        self._width_hz: Floats | None = None
        self._reports: list[Report] = []

    def reports(self, epoch: int, slot: int, may_bid: bool) -> list[Report]:
        """By stream. The users bid once a slot, however often this is asked."""
        if not self._reports:
            users, edges = self._users, self._edges
            offers = users.offers(self._prices) if may_bid else Offers.none(edges[-1])
            self._bidding = offers.bidding
            counters = users.counters(edges) if self._counting else [None] * self.streams
            self._reports = [
                Report(epoch=epoch, slot=slot, offers=part, counters=totals)
                for part, totals in zip(offers.split(edges), counters, strict=True)
            ]
        return self._reports

    def take_grants(self, stream: int, decision: Decision) -> None:
        first, end = self._edges[stream], self._edges[stream + 1]
        if len(decision.granted) != end - first:
            return
        self._granted[first:end] = decision.granted
        if decision.width_hz is not None:
            if self._width_hz is None:
                self._width_hz = np.zeros(len(self._granted))
            self._width_hz[first:end][decision.granted] = decision.width_hz

    def void_grants(self) -> None:
        self._granted[:] = False

    def end_slot(self) -> None:
        """Whoever bid and was granted offloads. The rest work locally."""
        if self._on_band is None:
            self._users.end_slot(self._granted & self._bidding)
        else:
            self._on_band.end_slot(self._granted & self._bidding, self._width_hz)

    def work_alone(self, slots: int) -> None:
        nobody = np.zeros(self._edges[-1], bool)
        for _ in range(slots):
            self._users.end_slot(nobody)
