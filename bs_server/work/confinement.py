"""Keeps a device whose items fail, crawl, hang or kill workers from doing so to the others."""

import math
from dataclasses import dataclass

_FORGIVEN_S = 60.0
_ALONE_S = 10.0
_ACTIVE_S = 5.0
_REST_PER_HARM, _LONGEST_REST_S = 20, 300.0
"""A device that goes on losing workers costs the others at most a twentieth of the time."""
_FREE_LOSSES = 2
"""An agent tries an item once more after a crash, so one bad item is two."""
_LONGEST_OUTAGE_S = 5.0
"""Workers may be short for longer through no device's fault."""
_MOST_RECORDS = 100_000


@dataclass(eq=False, slots=True)
class Record:
    """How one device's items have behaved in one handler. It outlasts the device's stream."""

    user: str
    is_proven: bool = False
    """Some of them have given results."""
    suspect_until: float = -math.inf
    """They were in a call that lost its worker, and none has given results since."""
    is_likely_cause: bool = False
    alone_until: float = -math.inf
    overruns: int = 0
    losses: int = 0
    lost_at: float = -math.inf
    lost_s: float = 0.0
    calls_running: int = 0

    def runs_alone(self, now: float) -> bool:
        return now < self.alone_until or now < self.suspect_until

    def is_dangerous(self, now: float) -> bool:
        return self.is_likely_cause and now < self.suspect_until

    def has_lost_worker(self, now: float) -> bool:
        return self.losses > 0 and self.is_dangerous(now)

    def succeeded(self, overran: bool, now: float) -> None:
        self.is_proven, self.suspect_until = True, -math.inf
        self.overruns = self.overruns + 1 if overran else 0
        if self.overruns > 2:
            self.failed(now)

    def failed(self, now: float) -> None:
        self.alone_until = now + _ALONE_S

    def suspect(self, was_alone: bool, now: float) -> None:
        self.is_likely_cause = was_alone or not self.is_proven
        self.suspect_until = now + _FORGIVEN_S + _LONGEST_REST_S * (self.losses > _FREE_LOSSES)

    def lost_worker(self, was_alone: bool, ran_s: float, now: float) -> None:
        if was_alone:
            is_fresh = now < max(self.suspect_until, self.lost_at + _FORGIVEN_S)
            self.losses, self.lost_at, self.lost_s = self.losses * is_fresh + 1, now, ran_s
            self.alone_until = now + _FORGIVEN_S
        self.suspect(was_alone, now)


class Confinement:
    """A suspect has one call at a time, to itself. Likely causes share one server, not the last."""

    def __init__(self) -> None:
        self._records: dict[tuple[str, str], Record] = {}
        self._active: dict[str, float] = {}
        """The last two users that delivered work and were not suspected, and when."""
        self._short_since, self._outage_s = math.inf, 0.0

    def record(self, user: str, handler: str, now: float) -> Record:
        record = self._records.pop((user, handler), None) or Record(user)
        self._records[user, handler] = record
        if len(self._records) > _MOST_RECORDS:
            del self._records[next(iter(self._records))]
        if now >= record.suspect_until:
            self._active.pop(user, None)
            self._active[user] = now
            if len(self._active) > 2:
                del self._active[next(iter(self._active))]
        return record

    def left(self, user: str) -> None:
        self._active.pop(user, None)

    def watch_workers(self, are_all_ready: bool, now: float) -> None:
        """To learn how long it takes to replace one."""
        if self._short_since < math.inf:
            self._outage_s = min(now - self._short_since, _LONGEST_OUTAGE_S)
        self._short_since = math.inf if are_all_ready else min(self._short_since, now)

    def holds(self, record: Record, is_taken: bool, risks_last: bool, now: float) -> bool:
        """`is_taken`: one that lost a worker has a server. `risks_last`: it may hang the last."""
        is_suspect = now < record.suspect_until
        if is_suspect and (record.calls_running or (record.losses and is_taken)):
            return True
        harm_s = record.lost_s + self._outage_s
        rest_s = (
            min(_REST_PER_HARM * harm_s, _LONGEST_REST_S) if record.losses > _FREE_LOSSES else 0
        )
        if not (now < record.lost_at + rest_s or risks_last):
            return False
        return any(
            user != record.user and now < at + _ACTIVE_S for user, at in self._active.items()
        )
