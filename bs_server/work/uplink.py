"""Spaces out the uploads of devices that get in each other's way on a shared radio.

The station is told nothing of the link. A device is paced once an upload of its own has been slow
beside others, so one with a good link of its own never is.
"""

import math
from dataclasses import dataclass

import numpy as np

from bs_server.work.sessions import DeviceSession

_CALM_S = 3.0
"""Pacing ends when nobody has gone without for so long."""
_SLOW = 0.5
"""An upload is slow if others cost it this share of the time that it could spare."""
_GAINS = (0.0, 0.08, 0.4, 1.0), (1.2, 1.0, 0.82, 0.5)
"""By that share, the pace as a multiple of the link's rate. Above 1, it probes for more."""
_CREDIT = 0.5
"""Of one upload's time: how much that went unused is made up for."""
_SHARING = 1.5
_SMOOTHING = 0.1


@dataclass(slots=True)
class _Upload:
    began_at: float
    share_s: float
    """`Uplink._share_s` as it began."""


class Uplink:
    """Uploads begin and end; `free_at` says when the next paced one may be granted."""

    def __init__(self) -> None:
        self.paced: set[DeviceSession] = set()
        self._uploads: dict[DeviceSession, _Upload] = {}
        self._best_byte_s: dict[DeviceSession, float] = {}
        self._share_s, self._shared_at = 0.0, 0.0
        """The time that one upload has had the link for, if all take equal turns."""
        self._byte_s = 0.0
        self._delay = 0.0
        """What others have lately cost an upload, as a share of the time that it could spare."""
        self._free_at, self._booked_bytes = -math.inf, 0
        self._needed_at = -math.inf

    def upload_s(self, session: DeviceSession, size_bytes: int) -> float:
        """It will seldom have the link quite to itself."""
        return _SHARING * size_bytes * self._byte_s if session in self.paced else 0.0

    def free_at(self, session: DeviceSession, size_bytes: int) -> float:
        """A small upload need not wait for a far larger one."""
        waits = session in self.paced and 10 * size_bytes > self._booked_bytes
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

    def began(self, session: DeviceSession, now: float) -> None:
        """A device's uploads go one after another."""
        if session not in self._uploads:
            self._pass(now)
            self._uploads[session] = _Upload(now, self._share_s)

    def ended(self, session: DeviceSession, size_bytes: int, left_s: float, now: float) -> None:
        """So much arrived, with so long to spare; less than 0 if the upload was late."""
        self._pass(now)
        if (upload := self._uploads.pop(session, None)) is None:
            return
        took_s, own_s = now - upload.began_at, self._share_s - upload.share_s
        # Slow beside others, and slower than it has been: on links of their own, only one is so.
        best_s = self._best_byte_s.get(session, 0.0 if left_s < 0 else math.inf)
        delay_s = max(took_s - max(own_s, size_bytes * best_s), 0) if size_bytes else took_s - own_s
        if size_bytes:
            self._best_byte_s[session] = min(1.02 * best_s or math.inf, took_s / size_bytes)
        delay = min(delay_s / max(delay_s + left_s, 1e-6), 1.0)
        if delay > _SLOW and session not in self.paced:
            if not self.paced:
                self._byte_s, self._delay = 0.0, delay
            self.paced.add(session)
            self._needed_at = now
        if session in self.paced:
            self._delay += _SMOOTHING * (delay - self._delay)
            if size_bytes:
                step = _SMOOTHING if self._byte_s else 1
                self._byte_s += step * (own_s / size_bytes - self._byte_s)

    def under_way_s(self, session: DeviceSession, now: float) -> float:
        return now - upload.began_at if (upload := self._uploads.get(session)) else 0.0

    def dropped(self, session: DeviceSession) -> None:
        self._uploads.pop(session, None)

    def left(self, session: DeviceSession) -> None:
        self.paced.discard(session)
        self._best_byte_s.pop(session, None)

    def _pass(self, now: float) -> None:
        if self._uploads:
            self._share_s += (now - self._shared_at) / len(self._uploads)
        self._shared_at = now
