"""Whether a station should be given work, and the gRPC health service that says so."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthServicer

from bs_server.cell.station import Station
from bs_server.work.tally import Hold
from whittle_common.program.process import Alarm
from whittle_common.protocol import codec

log = logging.getLogger("whittle_edge.server")

_LIVENESS = "liveness"
_READINESS = ("", "readiness", codec.SERVICE)
_PATIENCE_S = 1.0
"""So long without a worker is an outage. Less is a quick replacement, not worth a failover."""
_POLL_S = 0.1


class Readiness(HealthServicer):
    """A station is ready unless it has no workers for its handlers, or is stopping.

    It stands in for gRPC's own servicer, whose watchers hear no more once one of them has left.
    """

    def __init__(self, station: Station) -> None:
        self._station = station
        self.cause: Hold | None = None
        """Why the station is not ready."""
        self.on_change: Callable[[Hold | None], None] = lambda cause: None
        self._changed = asyncio.Event()
        self._had_worker_at = time.monotonic()
        self._alarm = Alarm(self._poll)
        if station.handlers:
            self._poll()

    @property
    def is_ready(self) -> bool:
        return self.cause is None

    def stop(self) -> None:
        """Not ready from now on."""
        self._alarm.set(math.inf)
        self._set(Hold.DRAINING)

    async def Check(self, request: HealthCheckRequest, context: Any) -> HealthCheckResponse:
        if (status := self._status(request.service)) == HealthCheckResponse.SERVICE_UNKNOWN:
            await context.abort(grpc.StatusCode.NOT_FOUND, "ask for 'readiness' or 'liveness'")
        return HealthCheckResponse(status=status)

    async def Watch(
        self, request: HealthCheckRequest, context: Any
    ) -> AsyncIterator[HealthCheckResponse]:
        told = None
        while True:
            changed = self._changed
            if (status := self._status(request.service)) != told:
                told = status
                yield HealthCheckResponse(status=status)
            await changed.wait()

    def _status(self, service: str) -> Any:
        if service != _LIVENESS and service not in _READINESS:
            return HealthCheckResponse.SERVICE_UNKNOWN
        is_serving = self.is_ready or service == _LIVENESS
        return HealthCheckResponse.SERVING if is_serving else HealthCheckResponse.NOT_SERVING

    def _poll(self) -> None:
        scheduler, now = self._station.scheduler, time.monotonic()
        self._alarm.set(now + _POLL_S)
        if scheduler.ready or scheduler.calls_running:
            self._had_worker_at = now
            if not self.is_ready:
                log.info("a worker is ready: taking agents again")
                self._set(None)
        elif self.is_ready and now >= self._had_worker_at + _PATIENCE_S:
            log.warning("no worker is ready: agents are sent away until one is")
            self._set(Hold.NO_WORKERS)

    def _set(self, cause: Hold | None) -> None:
        self.cause = cause
        self._changed.set()
        self._changed = asyncio.Event()
        self.on_change(cause)
