"""The agent's side of the protocol as a state machine: messages and the time in, reports out.

One host keeps all of a process's users in one array and in one slot, however many streams carry
them. It moves on when every stream has had its decision, or when waiting longer would make it
late; whoever has no decision then works locally.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

from whittle_common.base.arrays import Bools, Floats
from whittle_common.base.errors import InputError
from whittle_common.protocol.messages import (
    BandTerms,
    Counters,
    Decision,
    Grant,
    Hello,
    Offers,
    Report,
    Rules,
    Welcome,
)

_PATIENCE = 1.75
"""Paces from one decision until the next is given up. Under 2, when its grant would expire."""
_GATHERING = 0.5
"""Paces that the first stream's decision waits for the others'."""
_MOST_CATCHING_UP = 256
"""Slots replayed at once. The rest of a longer freeze is time in which nothing happened."""


class Users(Protocol):
    """What a host drives: modelled devices, or an application's real work."""

    @property
    def names(self) -> Sequence[str]: ...

    def adopt(self, rules: Rules, pace_s: float | None, from_start: bool) -> None: ...

    def offers(self, prices: Floats) -> Offers: ...

    def end_slot(self, granted: Bools) -> None: ...

    def counters(self, edges: Sequence[int]) -> list[Counters]: ...


@runtime_checkable
class Tenants(Protocol):
    """Users that can also share a band. Any others send as if they had channels of their own."""

    def hear(self, band: BandTerms | None) -> None: ...

    def end_slot(self, granted: Bools, width_hz: Floats | None = None) -> None: ...


@dataclass(slots=True)
class _Stream:
    token: bytes
    sent: Counters = field(default_factory=Counters)
    welcome: Welcome | None = None


class AgentSession:
    """After every call, send what `take_outgoing` returns; call `advance` when `due` comes."""

    def __init__(
        self,
        users: Users,
        per_stream: int,
        secret: bytes,
        now: float,
        idle_pace_s: float = math.inf,
        counting: bool = True,
        standing: bool = False,
    ) -> None:
        """`idle_pace_s` is the length of a slot until a server sets one. With `standing`, the one
        user bids elsewhere if the server lets it, and this keeps only its place and its counters.
        """
        self._would_stand, self.standing = standing, False
        self._users, self._idle_pace_s, self._counting = users, idle_pace_s, counting
        self._tenants = users if isinstance(users, Tenants) else None
        self._edges = [*range(0, len(users.names), per_stream), len(users.names)]
        self.streams = len(self._edges) - 1
        self._streams = [_Stream(secret + n.to_bytes(4)) for n in range(self.streams)]
        self.epoch: int | None = None
        self.slot = 0
        self.finished = False
        self.late_user_slots = 0
        self.joined: set[int] = set()
        self.due = now + idle_pace_s
        self._pace_s: float | None = None
        self._rules: Rules | None = None
        self.objection: str | None = None
        """Why the users bid nothing: the server has changed to rules that they cannot follow."""
        self._prices: Floats = np.zeros(0)
        self._width_hz: Floats | None
        self._outgoing: list[tuple[int, Report]] = []
        self._last_decided = -1
        self._ending = False
        self._heard_at: float | None = None
        self._server_slot = 0
        self._open(0)

    def take_outgoing(self) -> list[tuple[int, Report]]:
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def hello(self, stream: int) -> Hello:
        names = self._users.names[self._edges[stream] : self._edges[stream + 1]]
        state = self._streams[stream]
        return Hello(
            list(names), state.token, state.sent, self._would_stand, adapts=True, heeds_params=True
        )

    def moved(self, secret: bytes, now: float) -> None:
        """Leave for another station. Under the old tokens, this one would on our return count
        again what the other had counted meanwhile."""
        for stream in sorted(self.joined):
            self.dropped(stream, now)
        if self.epoch is not None:
            for number, state in enumerate(self._streams):
                state.token = secret + number.to_bytes(4)

    def grant(self, stream: int, user: str) -> Grant:
        """What names a user's grant in the slot that was decided last."""
        assert self.epoch is not None
        return Grant(self.epoch, self._last_decided, user, self._streams[stream].token)

    def welcomed(self, stream: int, welcome: Welcome, now: float) -> None:
        self.advance(now)
        self._streams[stream].welcome = welcome
        if welcome.epoch == self.epoch:
            self._follow(welcome.rules, welcome.pace_s)
            if stream in self.joined:
                return
        if welcome.epoch != self.epoch:
            # A run on the virtual clock must not depend on how long its agents waited for it.
            from_start = self.epoch is None and welcome.pace_s is None and welcome.slot == 0
            self._users.adopt(welcome.rules, welcome.pace_s, from_start)
            self.epoch, self._pace_s = welcome.epoch, welcome.pace_s
            self._rules, self.objection = welcome.rules, None
            self._last_decided, self._ending, self.finished = -1, False, False
            self._take_up(welcome, welcome.slot, now)
        elif not self.joined:
            # Working alone may have run ahead of the server, but no slot is ever decided twice.
            self._take_up(welcome, min(self.slot, max(welcome.slot, self._last_decided + 1)), now)
        self.joined.add(stream)
        self.standing = welcome.standing and self._would_stand
        if self.standing:
            self.due = math.inf
        elif welcome.slot > self.slot:
            self._hear(welcome.slot, welcome, now)
        else:
            self._report([stream])

    def decided(self, stream: int, decision: Decision, now: float) -> None:
        # First the clock: a decision that sat in a buffer through a freeze is for a past slot.
        self.advance(now)
        first, end = self._edges[stream], self._edges[stream + 1]
        if stream not in self.joined or not self._is_of_this_epoch(decision):
            return
        if self.standing:
            self.finished = decision.next_slot is None
            self.tell_counters(now)
            return
        self.late_user_slots += decision.late * (end - first)
        self._ending |= decision.next_slot is None
        slower = (decision.pace_s or 0) > (self._pace_s or math.inf)
        if decision.slot > self._last_decided and self._rules is not None:
            self._follow(self._rules, decision.pace_s or self._pace_s)
        if decision.slot < self.slot and not self._ending:
            if slower and decision.next_slot is not None:
                # We ran ahead at the old pace, and at the new one it would take long to draw level.
                self._open(decision.next_slot)
                self._last_decided = decision.slot
                self._expect_decision(now)
                self._report(sorted(self.joined))
            elif self._heard_at is None and decision.slot > self._last_decided:
                # The server lives, but is behind our clock: let it draw level.
                self._expect_decision(now)
                if decision.next_slot == self.slot:
                    # Our report may have come before this slot was open.
                    self._report([stream])
            return
        ours = stream in self._awaited and len(decision.granted) == end - first
        if ours and decision.slot == self.slot:
            self._granted[first:end] = decision.granted
            if decision.width_hz is not None:
                if self._width_hz is None:
                    self._width_hz = np.zeros(len(self._granted))
                self._width_hz[first:end][decision.granted] = decision.width_hz
        self._awaited.discard(stream)
        self._hear(max(decision.next_slot or 0, self.slot + 1), decision, now)

    def tell_counters(self, now: float) -> None:
        """Under standing bids there is no report of each slot to carry them."""
        if self.standing and self.joined:
            self._open(self.slot)
            self._report([0])

    def dropped(self, stream: int, now: float) -> None:
        self._streams[stream].welcome = None
        self.joined.discard(stream)
        self._awaited.discard(stream)
        if self._heard_at is not None and not self._awaited:
            self._follow_server(now)
        if not self.joined and not self.finished:
            self.due = min(self.due, now + (self._pace_s or self._idle_pace_s))

    def advance(self, now: float) -> None:
        if now >= self.due and self._heard_at is not None:
            self._follow_server(now)
        if now >= self.due:
            period_s = self._pace_s or self._idle_pace_s
            missed = int((now - self.due) / period_s) + 1
            self.due += missed * period_s
            self._move_to(self.slot + missed)

    def _is_of_this_epoch(self, decision: Decision) -> bool:
        return decision.epoch == self.epoch

    def _follow(self, rules: Rules, pace_s: float | None) -> None:
        """A change within an epoch. It costs nobody their place, even if they cannot bid."""
        if (rules, pace_s) != (self._rules, self._pace_s):
            self._rules, self._pace_s, self.objection = rules, pace_s, None
            try:
                self._users.adopt(rules, pace_s, False)
            except InputError as error:
                if self.standing:
                    raise
                self.objection = str(error)

    def _take_up(self, welcome: Welcome, slot: int, now: float) -> None:
        """Call the open slot by the server's number, and start its bidding afresh."""
        self._open(slot)
        self._take_prices(welcome)
        self.joined = {
            number
            for number, stream in enumerate(self._streams)
            if stream.welcome is not None and stream.welcome.epoch == welcome.epoch
        }
        self.due = math.inf
        if welcome.started:
            self._expect_decision(now)

    def _take_prices(self, news: Welcome | Decision) -> None:
        self._prices = news.prices
        if self._tenants is not None:
            self._tenants.hear(news.band)

    def _expect_decision(self, since: float) -> None:
        self.due = math.inf if self._pace_s is None else since + _PATIENCE * self._pace_s

    def _hear(self, open_slot: int, news: Welcome | Decision, now: float) -> None:
        """The server has moved past our slot."""
        if open_slot > self._server_slot:
            self._server_slot, self._news = open_slot, news
        if self._heard_at is None:
            self._heard_at = now
            self.due = now + _GATHERING * (self._pace_s or math.inf)
        if not self._awaited:
            self._follow_server(now)

    def _follow_server(self, now: float) -> None:
        assert self._heard_at is not None
        if now >= self._heard_at + (self._pace_s or math.inf):
            self._granted[:] = False
        self._expect_decision(self._heard_at)
        self._last_decided = self.slot
        if self._ending:
            self.finished, self.due = True, math.inf
        self._move_to(self._server_slot, self._news)

    def _move_to(self, slot: int, news: Welcome | Decision | None = None) -> None:
        nobody = np.zeros(len(self._granted), bool)
        if self._tenants is None:
            self._users.end_slot(self._granted & self._bidding)
        else:
            self._tenants.end_slot(self._granted & self._bidding, self._width_hz)
        if news is not None:
            self._take_prices(news)
        for _ in range(min(slot - self.slot - 1, _MOST_CATCHING_UP)):
            self._users.end_slot(nobody)
        self._open(slot)
        self._report(sorted(self.joined))

    def _open(self, slot: int) -> None:
        self.slot = self._server_slot = slot
        self._granted = np.zeros(self._edges[-1], bool)
        self._bidding = self._granted.copy()
        self._width_hz = None
        self._awaited: set[int] = set()
        self._heard_at = None
        self._reports: list[Report] = []

    def _report(self, streams: list[int]) -> None:
        if streams and not self._reports:
            self._reports = self._make_reports()
        for number in streams:
            report, stream = self._reports[number], self._streams[number]
            stream.sent = report.counters or stream.sent
            self._awaited.add(number)
            self._outgoing.append((number, report))

    def _make_reports(self) -> list[Report]:
        assert self.epoch is not None
        offers = (
            Offers.none(self._edges[-1])
            if self.finished or self.standing or self.objection
            else self._users.offers(self._prices)
        )
        self._bidding = offers.bidding
        counters = self._users.counters(self._edges) if self._counting else [None] * self.streams
        parts = zip(offers.split(self._edges), counters, strict=True)
        return [Report(self.epoch, self.slot, part, totals) for part, totals in parts]
