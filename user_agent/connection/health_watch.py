"""Watches the stations that an agent would rather attend, through gRPC's health service."""

import asyncio
import contextlib
import logging
import math
import random
import time
from collections.abc import Callable
from typing import Any

import grpc

from user_agent.connection.dialing import Dialer
from whittle_common.program.process import Alarm, Tasks

log = logging.getLogger("whittle_edge.agent")

_WATCH = "/grpc.health.v1.Health/Watch"
_SERVING = b"\x08\x01"
"""A HealthCheckResponse that says so. An agent needs no package for these two bytes."""
_RETRY_S = 1.0


class HealthWatch:
    """Once one of them has been steady, turns the dialer's failover to it and calls `go_back`."""

    def __init__(self, dialer: Dialer, go_back: Callable[[], None]) -> None:
        self._dialer, self._go_back = dialer, go_back
        self._alarm = Alarm(self._advance)
        self._stopped: asyncio.Future[None] | None = None
        self._calls: set[Any] = set()
        self.tasks = Tasks()

    def start(self) -> None:
        if self._stopped is None:
            self._stopped = asyncio.get_running_loop().create_future()
            for station in range(self._dialer.failover.current):
                self.tasks.start(self._watch(station, self._stopped))

    def stop(self) -> None:
        if self._stopped is not None:
            self._stopped.set_result(None)
            for station in range(len(self._dialer.addresses)):
                self._dialer.failover.observe(station, False, time.monotonic())
        self._stopped = None
        self._alarm.set(math.inf)
        for call in self._calls:
            call.cancel()

    def _advance(self) -> None:
        failover, station = self._dialer.failover, self._dialer.failover.current
        failover.advance(time.monotonic())
        if failover.current != station:
            log.info("going back to %s, which is steady again", self._dialer.address)
            self._go_back()

    async def _watch(self, station: int, stopped: asyncio.Future[None]) -> None:
        """One call that stays open, so that even a quick restart is seen as a break."""
        while not stopped.done():
            await self._dialer.resolve(station)
            if stopped.done():
                return
            async with self._dialer.channel(station, watchful=True) as channel:
                watch: Any = channel.unary_stream(_WATCH)
                call = watch(b"")
                self._calls.add(call)
                try:
                    with contextlib.suppress(grpc.aio.AioRpcError):
                        while (status := await call.read()) is not grpc.aio.EOF:
                            self._observe(station, status == _SERVING, stopped)
                finally:
                    self._calls.discard(call)
                    self._observe(station, False, stopped)
            await asyncio.wait([stopped], timeout=_RETRY_S * random.uniform(0.5, 1))

    def _observe(self, station: int, up: bool, stopped: asyncio.Future[None]) -> None:
        if not stopped.done():
            self._dialer.failover.observe(station, up, time.monotonic())
            self._alarm.set(self._dialer.failover.due)
