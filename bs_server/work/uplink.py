"""Spaces out the uploads of devices that get in each other's way on a shared radio.

The station is told nothing of the link. A device is paced once an upload of its own has been
slower than it can be, so one with a good link of its own never is.
"""

import math

import numpy as np

from bs_server.work.sessions import DeviceSession

PACED_BYTES = 1000
"""A smaller upload costs no more than asking for it would."""

_LASTING_S = 0.2
"""Pacing begins when uploads have been slow for so long. After a stall, they all come at once."""
_CALM_S = 2.0
"""It ends when nobody has gone without for so long."""
_SLOW = 0.5
"""An upload is slow if others cost it this share of the time that it could spare."""
_LEAST_SPARE_S = 0.04
_GAINS = (0.0, 0.08, 0.4, 1.0), (1.2, 1.0, 0.82, 0.5)
"""By that share, the pace as a multiple of the link's rate. Above 1, it probes for more."""
_CREDIT = 0.5
"""Of one upload's time: how much that went unused is made up for."""
_SHARING = 1.5
_SMOOTHING = 0.1


class Uplink:
    """It hears of each upload's end; `free_at` says when the next paced one may be granted."""

    def __init__(self) -> None:
        self.paced: set[DeviceSession] = set()
        self._best_byte_s: dict[DeviceSession, float] = {}
        self._busy_s = self._bytes = 0.0
        """Recent sums, for the link's rate."""
        self._delay = 0.0
        """What others have lately cost an upload, as a share of the time that it could spare."""
        self._free_at, self._booked_bytes = -math.inf, 0
        self._ended_at = self._slow_since = self._slow_at = self._needed_at = -math.inf

    @property
    def _byte_s(self) -> float:
        return self._busy_s / self._bytes if self._bytes else 0.0

    def upload_s(self, session: DeviceSession, size_bytes: int) -> float:
        """It will seldom have the link quite to itself."""
        return _SHARING * size_bytes * self._byte_s if session in self.paced else 0.0

    def free_at(self, session: DeviceSession, size_bytes: int) -> float:
        """A small upload need not wait for a far larger one."""
        waits = session in self.paced and size_bytes >= max(PACED_BYTES, self._booked_bytes / 10)
        return self._free_at if waits else -math.inf

    def book(self, size_bytes: int, now: float) -> None:
        gain = float(np.interp(self._delay, *_GAINS))
        booked_s = size_bytes * self._byte_s / gain
        if now >= self._free_at:
            self._booked_bytes = size_bytes
        self._free_at = max(self._free_at, now - _CREDIT * booked_s) + booked_s

    def went_without(self, now: float) -> None:
        self._needed_at = now

    def relax(self, now: float) -> None:
        if self.paced and now > max(self._needed_at, self._free_at) + _CALM_S:
            self.paced.clear()

    def ended(
        self, session: DeviceSession, size_bytes: int, took_s: float, left_s: float, now: float
    ) -> None:
        """So much arrived in so long, with so long to spare; less than 0 if it was late."""
        # Of the time that the link was busy, no earlier upload has accounted for this part.
        own_s = min(took_s, now - self._ended_at)
        # Slower than it has been: on a link of its own, an upload never is.
        best_s = self._best_byte_s.get(session, 0.0 if left_s < 0 else math.inf)
        delay_s = max(took_s - size_bytes * best_s, 0.0) if size_bytes else took_s
        delay = min(delay_s / max(delay_s + left_s, _LEAST_SPARE_S), 1.0)
        if size_bytes:
            self._best_byte_s[session] = min(1.02 * best_s or math.inf, took_s / size_bytes + 1e-12)
        if delay > _SLOW:
            self._note_slow(session, now)
        elif session not in self.paced:
            return
        self._ended_at = now
        self._delay += _SMOOTHING * (delay - self._delay)
        if size_bytes:
            self._busy_s += _SMOOTHING * (own_s - self._busy_s)
            self._bytes += _SMOOTHING * (size_bytes - self._bytes)

    def left(self, session: DeviceSession) -> None:
        self.paced.discard(session)
        self._best_byte_s.pop(session, None)

    def _note_slow(self, session: DeviceSession, now: float) -> None:
        if not self.paced and now > self._slow_at + 5 * _LASTING_S:
            self._slow_since, self._busy_s, self._bytes = now, 0.0, 0.0
        self._slow_at = now
        if now >= self._slow_since + _LASTING_S and session not in self.paced:
            self.paced.add(session)
            self._needed_at = now
