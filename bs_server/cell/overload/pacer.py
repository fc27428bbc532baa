"""The wall clock of a station: a fixed grid, which stretches while the cell cannot keep to it."""

import math
import statistics
from collections import deque
from dataclasses import dataclass

from bs_server.cell.clock import WallClock
from bs_server.cell.overload.lateness import Lateness
from bs_server.cell.overload.stretch import Stretch
from bs_server.cell.roster import Member, Roster

_WINDOW_SLOTS, _WINDOW_S = 8, 1.0
"""The load is judged after at least so many slots, and so long."""
_STRAINED_SHARE = 0.05
_CALM_S, _LONGEST_CALM_S = 3.0, 192.0
_RELAPSE_S = 60.0
"""An overload that returns so soon must be over for twice as long before it counts as over."""


@dataclass
class _Window:
    began_at: float
    lateness: Lateness
    slots: int = 0
    stretched_slots: int = 0


class Pacer:
    """Agents are told `announced_s`: the pace, or under overload the most that a slot may last.

    An overload `is_confirmed` once it has outlasted the window in which it was noticed.
    """

    def __init__(self, pace_s: float, longest_s: float, roster: Roster) -> None:
        self._roster = roster
        self.stretched_slots = 0
        self._heard: set[Member] = set()
        self._heard_before: set[Member] = set()
        self._lengths_s: deque[float] = deque(maxlen=4 * _WINDOW_SLOTS)
        self._recovered_at = -math.inf
        self._set_pace(pace_s, longest_s, 0, math.inf)

    def follow(self, pace_s: float, longest_s: float, slot: int, now: float) -> None:
        """Take up a reloaded pace, if it is a new one."""
        if (pace_s, longest_s) != (self.pace_s, self.longest_s):
            self._set_pace(pace_s, longest_s, slot, now)

    def _set_pace(self, pace_s: float, longest_s: float, slot: int, now: float) -> None:
        """Lay a new grid, on which this slot opens now."""
        self.pace_s, self.longest_s = pace_s, longest_s
        self.overloaded = self.is_confirmed = False
        self.needed_s: float | None = None
        """Under overload, once it is known: the pace that the cell could keep."""
        self._stretch: Stretch | None = None
        self._calm_s = _CALM_S
        self._grid = WallClock(pace_s)
        self.start(now, slot)

    @property
    def announced_s(self) -> float:
        return self.pace_s if self._stretch is None else self._stretch.limit_s

    def start(self, now: float, slot: int = 0) -> None:
        self._grid.start(now, slot)
        self._opened_at = self._strained_at = now
        self._window = _Window(now, Lateness())

    def heard(self, member: Member, now: float) -> None:
        """A stream that bids by the slot has sent a report, in time or not."""
        self._heard.add(member)
        if self._stretch is not None:
            self._stretch.heard(now)
            if member.offers is not None:
                self._stretch.settle(member)

    def left(self, member: Member) -> None:
        self._heard.discard(member)
        self._heard_before.discard(member)
        if self._stretch is not None:
            self._stretch.settle(member)

    def closes_at(self, slot: int, all_bid: bool) -> float:
        if self._stretch is None:
            return self._grid.closes_at(slot, all_bid)
        return self._stretch.closes_at

    def lingers(self, now: float) -> bool:
        return self._stretch is not None and self._stretch.lingers(now)

    def slot_after(self, slot: int, now: float) -> int:
        """Closes the slot. The members must still hold their offers."""
        window, heard, stretch = self._window, self._heard, self._stretch
        following = slot + 1 if stretch else self._grid.slot_after(slot, now)
        if stretch is None:
            window.lateness.add_slot(heard, following - slot - 1)
        elif stretch.close(bool(heard), now):
            window.stretched_slots += 1
            self.stretched_slots += 1
        self._lengths_s.append(now - self._opened_at)
        self._opened_at = now
        window.slots += 1
        if window.slots >= _WINDOW_SLOTS and now >= window.began_at + _WINDOW_S:
            self._judge(window, following, now)
        if self._stretch is not None:
            reporting = heard | self._heard_before if stretch else None
            everybody = (m for m in self._roster.members.values() if not m.standing)
            self._stretch.open(following, reporting or everybody, now)
        self._heard_before, self._heard = heard, set()
        return following

    def _judge(self, window: _Window, slot: int, now: float) -> None:
        self._window = _Window(now, Lateness())
        if (
            window.lateness.is_general
            or window.stretched_slots > 1 + _STRAINED_SHARE * window.slots
        ):
            self._strained_at = now
            if not self.overloaded:
                self._begin_overload((now - window.began_at) / window.slots, now)
                return
            self.is_confirmed = True
            if self._stretch is not None:
                recent_s = list(self._lengths_s)[-window.slots :]
                deciles_s = statistics.quantiles(recent_s, n=10, method="inclusive")
                self.needed_s = max(deciles_s[-1], self.pace_s)
        elif self.overloaded and now >= self._strained_at + self._calm_s:
            self.overloaded = self.is_confirmed = False
            self.needed_s, self._recovered_at = None, now
            if self._stretch is not None:
                self._stretch = None
                self._grid.start(now, slot)

    def _begin_overload(self, usual_s: float, now: float) -> None:
        relapsed = now < self._recovered_at + _RELAPSE_S
        self._calm_s = min(2 * self._calm_s, _LONGEST_CALM_S) if relapsed else _CALM_S
        self.overloaded = True
        if self.longest_s > self.pace_s:
            self._stretch = Stretch(self.pace_s, self.longest_s, usual_s, now)
