"""The agent's side of the protocol as a state machine: messages and the time in, reports out.

A session keeps all of a process's users in one slot, however many streams carry them. It moves on
when every stream has had its decision, or when waiting longer would make it late; whoever has no
decision then works locally.
"""

import math
from dataclasses import dataclass, field

from user_agent.connection.users import Users, UsersByStream
from whittle_common.base.errors import InputError
from whittle_common.protocol.messages import (
    Counters,
    Decision,
    Grant,
    Hello,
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


@dataclass(slots=True)
class _Stream:
    token: bytes
    sent: Counters = field(default_factory=Counters)
    epoch: int | None = None
    """Of its latest Welcome, while it is connected."""


@dataclass(slots=True)
class _Closing:
    """The station has moved past the session's slot, and other streams have yet to hear."""

    heard_at: float
    next_slot: int
    news: Welcome | Decision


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
        """`idle_pace_s` is the length of a slot until a station sets one. With `standing`, the one
        user bids elsewhere if the station lets it, and this keeps only its place and its counters.
        """
        self._adopt, self._users = users.adopt, UsersByStream(users, per_stream, counting)
        self._idle_pace_s, self._wants_standing = idle_pace_s, standing
        self.streams = self._users.streams
        self._streams = [_Stream(secret + n.to_bytes(4)) for n in range(self.streams)]
        self.joined: set[int] = set()
        self.epoch: int | None = None
        self.pace_s: float | None = None
        self._rules: Rules | None = None
        self.rules_error: str | None = None
        """Why the users bid nothing: the station has changed to rules that they cannot follow."""
        self.standing = self.finished = self._is_last_slot = False
        self.late_user_slots = 0
        self.due = now + idle_pace_s
        self._outgoing: list[tuple[int, Report]] = []
        self._last_decided = -1
        self._closing: _Closing | None = None
        self._open(0)

    def take_outgoing(self) -> list[tuple[int, Report]]:
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def hello(self, stream: int) -> Hello:
        return Hello(
            names=self._users.names(stream),
            token=self._streams[stream].token,
            counters=self._streams[stream].sent,
            standing=self._wants_standing,
            adapts=True,
            heeds_params=True,
            heeds_traits=True,
        )

    def grant(self, stream: int, user: str) -> Grant:
        """What names a user's grant in the slot that was decided last."""
        assert self.epoch is not None
        token = self._streams[stream].token
        return Grant(epoch=self.epoch, slot=self._last_decided, user=user, token=token)

    def welcomed(self, stream: int, welcome: Welcome, now: float) -> None:
        self.advance(now)
        self._streams[stream].epoch = welcome.epoch
        if welcome.epoch != self.epoch:
            self._begin_epoch(welcome)
            self._renumber(welcome, welcome.slot, now)
        else:
            self._follow(welcome.rules, welcome.pace_s)
            if stream in self.joined:
                return
            if not self.joined:
                # Working alone may have run ahead of the station, but no slot is decided twice.
                slot = min(self.slot, max(welcome.slot, self._last_decided + 1))
                self._renumber(welcome, slot, now)
        self.joined.add(stream)
        self.standing = welcome.standing and self._wants_standing
        if self.standing:
            self.due = math.inf
        elif welcome.slot > self.slot:
            self._note_close(welcome.slot, welcome, now)
        else:
            self._report([stream])

    def decided(self, stream: int, decision: Decision, now: float) -> None:
        # First the clock: a decision that sat in a buffer through a freeze is for a past slot.
        self.advance(now)
        if stream not in self.joined or not self._is_of_this_epoch(decision):
            return
        if self.standing:
            self.finished = decision.next_slot is None
            self.tell_counters(now)
            return
        self.late_user_slots += decision.late and self._users.count(stream)
        self._is_last_slot |= decision.next_slot is None
        is_slower = (decision.pace_s or 0) > (self.pace_s or math.inf)
        if decision.slot > self._last_decided and self._rules is not None:
            self._follow(self._rules, decision.pace_s or self.pace_s)
        if decision.slot < self.slot and not self._is_last_slot:
            self._wait_for_station(stream, decision, is_slower, now)
            return
        if stream in self._awaited and decision.slot == self.slot:
            self._users.take_grants(stream, decision)
        self._awaited.discard(stream)
        self._note_close(max(decision.next_slot or 0, self.slot + 1), decision, now)

    def tell_counters(self, now: float) -> None:
        """Under standing bids there is no report of each slot to carry them."""
        if self.standing and self.joined:
            self._open(self.slot)
            self._report([0])

    def dropped(self, stream: int, now: float) -> None:
        self._streams[stream].epoch = None
        self.joined.discard(stream)
        self._awaited.discard(stream)
        if self._closing is not None and not self._awaited:
            self._close(self._closing, now)
        if not self.joined and not self.finished:
            self.due = min(self.due, now + (self.pace_s or self._idle_pace_s))

    def moved(self, secret: bytes, now: float) -> None:
        """Leave for another station. Under the old tokens, this one would on our return count
        again what the other had counted meanwhile."""
        for stream in sorted(self.joined):
            self.dropped(stream, now)
        if self.epoch is not None:
            for number, state in enumerate(self._streams):
                state.token = secret + number.to_bytes(4)

    def advance(self, now: float) -> None:
        if now >= self.due and self._closing is not None:
            self._close(self._closing, now)
        if now >= self.due:
            period_s = self.pace_s or self._idle_pace_s
            missed = int((now - self.due) / period_s) + 1
            self.due += missed * period_s
            self._move_to(self.slot + missed)

    def _is_of_this_epoch(self, decision: Decision) -> bool:
        return decision.epoch == self.epoch

    def _begin_epoch(self, welcome: Welcome) -> None:
        # A run on the virtual clock must not depend on how long its agents waited for it.
        from_start = self.epoch is None and welcome.pace_s is None and welcome.slot == 0
        self._adopt(welcome.rules, welcome.pace_s, from_start)
        self.epoch, self.pace_s = welcome.epoch, welcome.pace_s
        self._rules, self.rules_error = welcome.rules, None
        self._last_decided, self._is_last_slot, self.finished = -1, False, False

    def _follow(self, rules: Rules, pace_s: float | None) -> None:
        """A change within an epoch. It costs nobody their place, even if they cannot bid."""
        if (rules, pace_s) != (self._rules, self.pace_s):
            self._rules, self.pace_s, self.rules_error = rules, pace_s, None
            try:
                self._adopt(rules, pace_s, False)
            except InputError as error:
                if self.standing:
                    raise
                self.rules_error = str(error)

    def _renumber(self, welcome: Welcome, slot: int, now: float) -> None:
        """Call the open slot by the station's number, and start its bidding afresh."""
        self._open(slot)
        self._users.take_prices(welcome)
        self.joined = {n for n, stream in enumerate(self._streams) if stream.epoch == welcome.epoch}
        self._expect_decision(now if welcome.started else math.inf)

    def _wait_for_station(self, stream: int, past: Decision, is_slower: bool, now: float) -> None:
        """The session's own clock has run ahead of a station that is alive."""
        if is_slower and past.next_slot is not None:
            # At the new pace it would take long to draw level, so go back.
            self._open(past.next_slot)
            self._last_decided = past.slot
            self._expect_decision(now)
            self._report(sorted(self.joined))
        elif self._closing is None and past.slot > self._last_decided:
            self._expect_decision(now)
            if past.next_slot == self.slot:
                # Our report may have come before this slot was open.
                self._report([stream])

    def _expect_decision(self, since: float) -> None:
        self.due = math.inf if self.pace_s is None else since + _PATIENCE * self.pace_s

    def _note_close(self, next_slot: int, news: Welcome | Decision, now: float) -> None:
        if self._closing is None:
            self._closing = _Closing(now, next_slot, news)
            self.due = now + _GATHERING * (self.pace_s or math.inf)
        elif next_slot > self._closing.next_slot:
            self._closing.next_slot, self._closing.news = next_slot, news
        if not self._awaited:
            self._close(self._closing, now)

    def _close(self, closing: _Closing, now: float) -> None:
        if now >= closing.heard_at + (self.pace_s or math.inf):
            self._users.void_grants()
        self._expect_decision(closing.heard_at)
        self._last_decided = self.slot
        if self._is_last_slot:
            self.finished, self.due = True, math.inf
        self._move_to(closing.next_slot, closing.news)

    def _move_to(self, slot: int, news: Welcome | Decision | None = None) -> None:
        self._users.end_slot()
        if news is not None:
            self._users.take_prices(news)
        self._users.work_alone(min(slot - self.slot - 1, _MOST_CATCHING_UP))
        self._open(slot)
        self._report(sorted(self.joined))

    def _open(self, slot: int) -> None:
        self.slot = slot
        self._users.open_slot()
        self._awaited: set[int] = set()
        self._closing = None

    def _report(self, streams: list[int]) -> None:
        if streams:
            assert self.epoch is not None
            may_bid = not (self.finished or self.standing or self.rules_error)
            reports = self._users.reports(self.epoch, self.slot, may_bid)
            for number in streams:
                report, stream = reports[number], self._streams[number]
                stream.sent = report.counters or stream.sent
                self._outgoing.append((number, report))
            self._awaited.update(streams)
