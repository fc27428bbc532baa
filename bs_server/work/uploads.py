"""The chunks that are on their way to the station, and when one is no longer waited for."""

import math

from bs_server.work.sessions import CLAIM_S, DeviceSession, Grant
from bs_server.work.uplink import PACED_BYTES, Uplink
from whittle_common.protocol.work import LARGE_BYTES

_SLOWEST_BYTES_PER_S = 8_000
_LOOK_S = 1.0
_HOPE = 2.0
"""An upload is stopped if it would be late at even so many times its rate so far."""


class Uploads:
    """Call `take_failing` when `due` comes."""

    def __init__(self, uplink: Uplink) -> None:
        self._uplink = uplink
        self._by_session: dict[DeviceSession, list[Grant]] = {}
        """In the order in which they travel."""
        self.due = math.inf

    def bytes_of(self, session: DeviceSession) -> int:
        return sum(grant.held_bytes for grant in self._by_session.get(session, ()))

    def began(self, grant: Grant, now: float) -> None:
        self._by_session.setdefault(grant.session, []).append(grant)
        grant.lease_until = now + CLAIM_S + self.bytes_of(grant.session) / _SLOWEST_BYTES_PER_S
        self.due = min(self.due, grant.due, now + _LOOK_S)

    def arrived(self, grant: Grant, now: float) -> None:
        self._finish(grant, grant.held_bytes, grant.due - now, now)

    def stopped(self, grant: Grant, now: float) -> None:
        self._finish(grant, self._progress(grant), -1.0, now)

    def forget(self, grant: Grant) -> None:
        if grant in (grants := self._by_session.get(grant.session, [])):
            grants.remove(grant)
            if not grants:
                del self._by_session[grant.session]

    def take_failing(self, now: float) -> list[Grant]:
        """Those whose lease has run out, or that cannot be in time."""
        if now < self.due:
            return []
        failing, self.due = [], math.inf
        for grants in self._by_session.values():
            for grant in grants:
                if now >= min(grant.due, grant.lease_until) or self._is_too_slow(grant, now):
                    failing.append(grant)
                else:
                    self.due = min(self.due, grant.due, now + _LOOK_S / 4)
        return failing

    def _is_too_slow(self, grant: Grant, now: float) -> bool:
        took_s = now - max(grant.claimed_at, grant.session.uploaded_at)
        # An older device would only send it again. A link that is out may come back.
        if not grant.session.ahead or took_s < max(_LOOK_S, (grant.due - now) / 4):
            return False
        done = self._progress(grant)
        return done > 0 and took_s * (grant.held_bytes - done) / done > _HOPE * (grant.due - now)

    def _progress(self, grant: Grant) -> int:
        framer, grants = grant.session.framer, self._by_session.get(grant.session)
        return framer.arriving_bytes if framer and grants and grant is grants[0] else 0

    def _finish(self, grant: Grant, size_bytes: int, left_s: float, now: float) -> None:
        session = grant.session
        # A burst's last chunks have no time to spare, so a busy machine would pass for a full link.
        least_bytes = LARGE_BYTES if now < session.bursts_until else PACED_BYTES
        if grant.held_bytes >= least_bytes and self._by_session[session][0] is grant:
            # A device's uploads go one after another.
            took_s = max(now - max(grant.set_out_at, session.uploaded_at), 0.0)
            self._uplink.ended(session, size_bytes, took_s, left_s, now)
            session.uploaded_at = now
        self.forget(grant)
