"""What a station logs as it runs: overload, work held back, and who joins or leaves."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator

from bs_server.cell.overload.pacer import Pacer
from bs_server.cell.roster import Member, Roster
from bs_server.cell.station import Station
from bs_server.rpc.service import AttendService
from bs_server.work.tally import Hold
from whittle_common.program.logs import LimitedLog
from whittle_common.program.process import Alarm

log = logging.getLogger("whittle_edge.server")

_GATHER_S, _INTERVAL_S = 0.5, 10.0
_NAMES_SHOWN = 3
STARVATION_ADVICE = (
    "most of its work is passed over for other handlers'. "
    "Give its devices more weight with --weights, or add servers"
)


@contextlib.contextmanager
def logging_of(station: Station, service: AttendService) -> Iterator[None]:
    """Log what happens to the station, for as long as the block lasts."""
    limited = LimitedLog(log)

    def held(why: Hold, user: str) -> None:
        limited.warning(why, "held back the work of %r (%s): %s", user, why, why.text)

    station.scheduler.tally.on_hold = held
    if isinstance(station.clock, Pacer):
        service.on_slot.append(OverloadLog(station.clock).look)
    if station.handlers:
        service.on_slot.append(StarvationLog(station).look)
    with contextlib.closing(RosterLog(station.roster)):
        yield


def overload_advice(pacer: Pacer) -> str | None:
    """What is happening and what to change; None unless the cell is overloaded."""
    if not pacer.is_confirmed:
        return None
    if pacer.needed_s is None:
        effect, pace = f"most agents' reports miss slots of {pacer.pace_s:g} s", "--pace"
    else:
        effect = f"slots of {pacer.pace_s:g} s are stretched to as much as {pacer.needed_s:.2g} s"
        pace = f"--pace to {1.25 * pacer.needed_s:.2g}"
    return (
        f"{effect}. Raise {pace}, pack users with --per-stream, "
        "or give the server and its agents more CPU"
    )


class OverloadLog:
    """Call `look` after each slot. It speaks when an overload begins, and when it is over."""

    def __init__(self, pacer: Pacer) -> None:
        self._pacer = pacer
        self._began_at: float | None = None

    def look(self, *_: float) -> None:
        pacer = self._pacer
        if not pacer.overloaded and self._began_at is not None:
            lasted_s, self._began_at = time.monotonic() - self._began_at, None
            log.info("no longer overloaded, after %.0f s: %g s a slot", lasted_s, pacer.pace_s)
        # A stretch that was needed for longer than a moment has shown by now what pace would do.
        elif self._began_at is None and pacer.is_confirmed:
            self._began_at = time.monotonic()
            log.warning("overloaded: %s", overload_advice(pacer))


class StarvationLog:
    """Call `look` after each slot. It speaks of each handler for as long as that is starved."""

    def __init__(self, station: Station) -> None:
        self._by_handler = station.scheduler.tally.by_handler
        self._looked_at = -math.inf

    def look(self, *_: float) -> None:
        if (now := time.monotonic()) < self._looked_at + _INTERVAL_S:
            return
        for name, tally in self._by_handler.items():
            if tally.is_starved:
                self._looked_at = now
                log.warning("the handler %r is starved: %s", name, STARVATION_ADVICE)


class _UserList:
    def __init__(self, verb: str) -> None:
        self._verb, self.count = verb, 0
        self._names: list[str] = []

    def add(self, names: list[str]) -> None:
        self.count += len(names)
        self._names += names[: _NAMES_SHOWN - len(self._names)]

    def __str__(self) -> str:
        rest = self.count - len(self._names)
        more = f" and {rest:,} more" if rest else ""
        return f"{', '.join(map(repr, self._names))}{more} {self._verb}"


class RosterLog:
    """A line for all who came and went since the last, at most every ten seconds."""

    def __init__(self, roster: Roster) -> None:
        self._roster, self._alarm = roster, Alarm(self._say)
        self._joined, self._left = _UserList("joined"), _UserList("left")
        self._said_at = -math.inf
        roster.on_change = self._note

    def close(self) -> None:
        self._roster.on_change = lambda member, joined: None
        self._alarm.set(math.inf)

    def _note(self, member: Member, joined: bool) -> None:
        (self._joined if joined else self._left).add(member.names)
        if log.isEnabledFor(logging.DEBUG) and member.names:
            log.debug("the stream of %r %s", member.names[0], "joined" if joined else "left")
        self._alarm.set_by(max(time.monotonic() + _GATHER_S, self._said_at + _INTERVAL_S))

    def _say(self) -> None:
        if news := [str(users) for users in (self._joined, self._left) if users.count]:
            log.info("%s; %s connected", "; ".join(news), f"{len(self._roster.holders):,}")
            self._said_at = time.monotonic()
        self._joined, self._left = _UserList("joined"), _UserList("left")
