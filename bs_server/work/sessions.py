"""The devices that bid for real work, the grants that they hold, and what has come of those."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field

from whittle_common.work.batches import Job

Link = Hashable

CLAIM_S = 5.0
"""A grant that is not claimed within this is void. Keepalive gives a peer up sooner."""
_SLOWEST_BYTES_PER_S = 8_000


@dataclass(eq=False, slots=True)
class DeviceSession:
    link: Link
    user: str
    bid: float = -math.inf
    up_to: int = 0
    granted: int = 0
    wanting_since: float = 0.0
    tickets: dict[int, "Ticket"] = field(default_factory=dict)
    hanging: set[str] = field(default_factory=set)
    """Handlers whose last batch from this device timed out."""

    @property
    def wanted(self) -> int:
        return max(self.up_to - self.granted, 0)


@dataclass(eq=False, slots=True)
class Ticket:
    """A grant: given, claimed, delivered, running, in that order."""

    seat: DeviceSession
    number: int
    granted_at: float
    lease_until: float
    """By when its next step is due from the device."""
    size_bytes: int | None = None
    expires_at: float = math.inf
    job: Job | None = None
    arrived_at: float = math.inf
    began_at: float = math.inf

    @property
    def may_hang(self) -> bool:
        return self.job is not None and self.job.handler in self.seat.hanging

    def claim(self, size_bytes: int, expires_s: float, now: float) -> None:
        self.size_bytes, self.expires_at = size_bytes, now + expires_s
        # The device's earlier batches go over the same link first.
        travelling = sum(t.size_bytes or 0 for t in self.seat.tickets.values() if t.job is None)
        self.lease_until = now + CLAIM_S + travelling / _SLOWEST_BYTES_PER_S

    def deliver(self, job: Job, now: float) -> None:
        self.job, self.arrived_at, self.lease_until = job, now, math.inf
