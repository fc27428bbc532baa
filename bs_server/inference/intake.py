"""What clients may hold of a station while their requests arrive, wait and are answered."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from http import HTTPStatus

from bs_server.inference.messages import Rejection
from bs_server.inference.tensors import too_large
from whittle_common.base import limits

BODY_BYTES = limits.ITEM_BYTES + 1_000_000
"""An item, and room for what describes it."""
TRANSFER_S = 60.0
"""For a request to arrive, and again for its response to leave."""
REQUESTS_PER_CLIENT = 1024
BYTES_PER_CLIENT = 256_000_000
BYTES_IN_ALL = 1_000_000_000
IDLE_PER_SECOND = 1000
"""Requests of a client that end without an inference. As many again may come in a burst."""
_BLIND_READS = 16
_FORGET_S = 10.0


@dataclass(slots=True)
class _Usage:
    requests: int = 0
    size_bytes: int = 0
    rested_at: float = 0.0
    """When the client's idle requests would be over, had they come at the allowed rate."""
    blind_reads: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_BLIND_READS))


class Intake:
    """Keeps the limits above, for both transports together."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.clock, self.size_bytes = clock, 0
        self._clients: dict[str, _Usage] = {}
        self._forget_at = 0.0

    def admit(self, client: str) -> "Permit":
        now = self.clock()
        if now > self._forget_at:
            self._forget_at = now + _FORGET_S
            known = self._clients.items()
            self._clients = {name: u for name, u in known if u.requests or u.rested_at > now}
        if (usage := self._clients.get(client)) is None:
            usage = self._clients[client] = _Usage()
        if usage.requests >= REQUESTS_PER_CLIENT:
            raise _too_many(f"{client!r} has {REQUESTS_PER_CLIENT:,} requests open already")
        if usage.rested_at > now + 1:
            rate = f"{IDLE_PER_SECOND:,} requests a second"
            raise _too_many(f"{client!r} sends over {rate} that end without an inference")
        usage.requests += 1
        return Permit(self, usage, client, now)


class Permit:
    """One open request. Leaving its `with` gives back all that it holds."""

    def __init__(self, intake: Intake, usage: _Usage, client: str, began_at: float) -> None:
        self.client, self.began_at = client, began_at
        self.inferred = False
        self.blind_reads = usage.blind_reads
        """To be held while reading a body whose size shows only when all of it is in memory."""
        self._intake, self._usage, self._size_bytes = intake, usage, 0

    def hold(self, size_bytes: int) -> None:
        """The request now takes so much. Raises Rejection if there is no room for it."""
        if size_bytes > BODY_BYTES:
            raise too_large("the body")
        if (more := size_bytes - self._size_bytes) > 0:
            if self._usage.size_bytes + more > BYTES_PER_CLIENT:
                raise _too_many(f"{self.client!r} has {BYTES_PER_CLIENT:,} bytes of requests open")
            if self._intake.size_bytes + more > BYTES_IN_ALL:
                raise _too_many(f"the station has {BYTES_IN_ALL:,} bytes of requests open")
        self.count(size_bytes)

    def count(self, size_bytes: int) -> None:
        """As `hold`, for a response: it exists already, so only later requests can be refused."""
        self._usage.size_bytes += size_bytes - self._size_bytes
        self._intake.size_bytes += size_bytes - self._size_bytes
        self._size_bytes = size_bytes

    def __enter__(self) -> "Permit":
        return self

    def __exit__(self, *_: object) -> None:
        usage = self._usage
        self.count(0)
        usage.requests -= 1
        if not self.inferred:
            usage.rested_at = max(usage.rested_at, self._intake.clock()) + 1 / IDLE_PER_SECOND


def too_slow() -> Rejection:
    return Rejection(f"the request did not arrive in {TRANSFER_S:g} s", HTTPStatus.REQUEST_TIMEOUT)


def _too_many(text: str) -> Rejection:
    return Rejection(text, HTTPStatus.TOO_MANY_REQUESTS)
