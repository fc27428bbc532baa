"""Slots that stay open for as long as the reports take, but not for a slow agent's."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable

from bs_server.cell.roster import Member

_QUIET = 0.25
"""Once half of the agents are in, a slot ends if it has been quiet for this share of its age."""
_STALL = 0.1
"""A look that is late by this share of the slot's age shows a busy station, not a quiet one."""
_MISSES = 2
"""An agent that has missed so many slots running is no longer waited for..."""
_RETRY_SLOTS = 16
"""...except in one slot of so many."""
_FULL, _ROOMY = 0.6, 0.2
"""Shares of the limit. One slot above the first raises it; many below the second lower it."""


class Stretch:
    """Each slot lasts between `pace_s` and `limit_s`, which is what agents are told."""

    def __init__(self, pace_s: float, longest_s: float, usual_s: float, now: float) -> None:
        self._pace_s, self._longest_s = pace_s, longest_s
        self.limit_s = pace_s
        self._make_room(2 * usual_s)
        self._lengths_s: deque[float] = deque(maxlen=_RETRY_SLOTS)
        self._misses: Counter[bytes] = Counter()
        self._earliest = now

    def open(self, slot: int, reporting: Iterable[Member], now: float) -> None:
        self._missing: defaultdict[bytes, set[Member]] = defaultdict(set)
        for member in reporting:
            self._missing[member.agent].add(member)
        self._may_lack = len(self._missing) // 2
        self._awaited = {
            agent
            for agent in self._missing
            if self._misses[agent] < _MISSES or slot % _RETRY_SLOTS == 0
        }
        self._opened_at = self._busy_at = self._settled_at = now
        # A timer's lateness must not add up over slots that need no stretching.
        self._earliest = max(self._earliest + self._pace_s, now + 0.9 * self._pace_s)
        self._latest = now + self.limit_s
        self.closes_at = self._latest if self._missing else self._earliest

    def heard(self, now: float) -> None:
        self._busy_at = now

    def settle(self, member: Member) -> None:
        """It has reported for this slot, or left."""
        if (streams := self._missing.get(member.agent)) is None:
            return
        streams.discard(member)
        self._settled_at = self._busy_at
        if not streams:
            del self._missing[member.agent]
            self._awaited.discard(member.agent)
            self._misses.pop(member.agent, None)
            if len(self._missing) <= self._may_lack:
                self.closes_at = self._quiet_at

    def lingers(self, now: float) -> bool:
        """At `closes_at`: whether that has moved on, because reports are still coming."""
        if now - self.closes_at > _STALL * (now - self._opened_at):
            self._busy_at = now
        if len(self._missing) <= self._may_lack:
            self.closes_at = self._quiet_at
        return now < self.closes_at

    def close(self, anybody_reported: bool, now: float) -> bool:
        """Returns whether the slot needed more than its pace."""
        complete = len(self._missing) <= self._may_lack
        if complete:
            self._misses = Counter({agent: self._misses[agent] + 1 for agent in self._missing})
        self._lengths_s.append(length_s := now - self._opened_at)
        if anybody_reported:
            self._make_room(length_s)
        roomy = max(self._lengths_s) < _ROOMY * self.limit_s
        if roomy and len(self._lengths_s) == _RETRY_SLOTS:
            self.limit_s /= 2
        return self._settled_at > self._earliest or not complete

    @property
    def _quiet_at(self) -> float:
        if not self._awaited:
            return self._earliest
        quiet_at = self._busy_at + _QUIET * (self._busy_at - self._opened_at)
        return min(max(quiet_at, self._earliest), self._latest)

    def _make_room(self, length_s: float) -> None:
        # In doublings, because an agent of the first release starts its slot afresh at each change.
        while length_s > _FULL * self.limit_s and self.limit_s < self._longest_s:
            self.limit_s = min(2 * self.limit_s, self._longest_s)
