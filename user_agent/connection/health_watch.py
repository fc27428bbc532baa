"""Watches the stations that an agent would rather attend, through gRPC's health service."""

import asyncio
import contextlib
import math
import random
import time
from collections.abc import Callable
from typing import Any

import grpc

from user_agent.connection.dialing import Dialer
from whittle_common.program.process import Alarm

_WATCH = "/grpc.health.v1.Health/Watch"
_SERVING = b"\x08\x01"
"""A HealthCheckResponse that says so. An agent needs no package for these two bytes."""
_RETRY_S = 1.0


class HealthWatch:
    """Calls `on_steady` when the dialer's failover has one to go back to."""

    def __init__(self, dialer: Dialer, on_steady: Callable[[], None]) -> None:
        self._dialer = dialer
        self._alarm = Alarm(on_steady)
        self._stopped: asyncio.Future[None] | None = None
        self._calls: set[Any] = set()
        self.tasks: set[asyncio.Task[None]] = set()

    def start(self) -> None:
        if self._stopped is None:
            self._stopped = asyncio.get_running_loop().create_future()
            for station in range(self._dialer.failover.current):
                task = asyncio.create_task(self._watch(station, self._stopped))
                self.tasks.add(task)
                task.add_done_callback(self.tasks.discard)

    def stop(self) -> None:
        if self._stopped is not None:
            self._stopped.set_result(None)
            for station in range(len(self._dialer.addresses)):
                self._dialer.failover.sighted(station, False, time.monotonic())
        self._stopped = None
        self._alarm.set(math.inf)
        for call in self._calls:
            call.cancel()

    async def _watch(self, station: int, stopped: asyncio.Future[None]) -> None:
        """One call that stays open, so that even a quick restart is seen as a break."""
        while not stopped.done():
            async with self._dialer.channel(station, watchful=True) as channel:
                watch: Any = channel.unary_stream(_WATCH)
                call = watch(b"")
                self._calls.add(call)
                try:
                    with contextlib.suppress(grpc.aio.AioRpcError):
                        while (status := await call.read()) is not grpc.aio.EOF:
                            self._sighted(station, status == _SERVING, stopped)
                finally:
                    self._calls.discard(call)
                    self._sighted(station, False, stopped)
            await asyncio.wait([stopped], timeout=_RETRY_S * random.uniform(0.5, 1))

    def _sighted(self, station: int, up: bool, stopped: asyncio.Future[None]) -> None:
        if not stopped.done():
            self._dialer.failover.sighted(station, up, time.monotonic())
            self._alarm.set(self._dialer.failover.due)
