"""Whom a station waits for, before its first slot and on the virtual clock, and for how long."""

import math

from bs_server.cell.roster import Member, Roster
from bs_server.cell.settings import ServerSettings
from whittle_common.base.errors import RunError

_FAREWELL_S = 3.0
"""How long the agents' last counters are awaited after the last slot."""
_NAMES_SHOWN = 5


class Barrier:
    """On the wall clock it waits only for `--expect`, and then without end."""

    def __init__(self, roster: Roster, settings: ServerSettings) -> None:
        self._roster, self._is_virtual = roster, settings.pace is None
        self._expected = settings.expect or int(self._is_virtual)
        self._patience_s = settings.timeout if self._is_virtual else math.inf
        self.absent: set[str] = set()
        """Users that have left a run which cannot go on without them."""
        self.give_up_at = math.inf

    @property
    def is_complete(self) -> bool:
        return len(self._roster.holders) + self._roster.listeners >= self._expected

    def wait_from(self, now: float, is_over: bool = False) -> None:
        self.give_up_at = now + (_FAREWELL_S if is_over else self._patience_s)

    def miss(self, member: Member) -> None:
        if self._is_virtual and not member.hello.roams:
            self.absent.update(member.names)

    def give_up(self, open_slot: int | None, is_over: bool) -> None:
        """At `give_up_at`. Raises RunError if a run has been held up by somebody."""
        self.give_up_at = math.inf
        if open_slot is not None and not is_over:
            raise self._no_bid(open_slot)
        if open_slot is None and self._roster.holders:
            raise self._too_few()

    def _too_few(self) -> RunError:
        return RunError(
            f"only {len(self._roster.holders):,} of the {self._expected:,} expected users had "
            f"joined after {self._patience_s:g} s; check --expect, or raise --timeout"
        )

    def _no_bid(self, slot: int) -> RunError:
        members = self._roster.members.values()
        silent = (name for member in members if member.offers is None for name in member.names)
        names = sorted({*self.absent, *silent})
        who, more = ", ".join(map(repr, names[:_NAMES_SHOWN])), len(names) - _NAMES_SHOWN
        who += f" and {more:,} more" if more > 0 else ""
        return RunError(
            f"no bid for slot {slot} from {who} within {self._patience_s:g} s (--timeout)"
        )
