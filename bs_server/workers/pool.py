"""Keeps M workers at their places, wherever they run: times them out, and replaces the lost."""

import asyncio
import dataclasses
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from bs_server.workers.interface import Done
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import HANDLERS

log = logging.getLogger("whittle_edge.workers")

SET_UP_S = 120.0
"""For a worker to import and build its handlers, unless a batch is allowed longer still."""
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 60.0
_QUIET_S = 60.0
"""Between two lines in the log about one handler's errors."""


class WorkerLost(Exception):
    def __init__(self, loss: Loss, how: str) -> None:
        super().__init__(loss, how)
        self.loss, self.how = loss, how


class Worker(Protocol):
    def begin(self, job: Job) -> None: ...

    async def result(self) -> BatchResult:
        """Of the present batch or the next. Raises WorkerLost, even while there is none."""


class _Place:
    """Where one worker after another serves."""

    task: asyncio.Task[None]
    worker: Worker
    limit: asyncio.Timeout

    def __init__(self) -> None:
        self.batch: tuple[str, Done] | None = None
        self.pause_s = 0.0
        """Before the next worker starts. It grows until one is given a batch."""


class Pool(ABC):
    def __init__(self, module: str, servers: int, timeout_s: float) -> None:
        self._module, self._servers, self._timeout_s = module, servers, timeout_s
        self._set_up_s = max(SET_UP_S, timeout_s)
        self.ready = self.replaced = 0
        self.on_change: Callable[[], None] = lambda: None
        self._places: list[_Place] = []
        self._idle: list[_Place] = []
        self._busy: set[_Place] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._starting: asyncio.Future[None] | None = None
        self._is_open = False
        self._quiet_until: dict[str, float] = {}

    @abstractmethod
    def _worker(self) -> AbstractAsyncContextManager[Worker]:
        """Enters once it is set up, or raises InputError or RunError. Leaves once it has ended."""

    def _wanted(self) -> int:
        return self._servers

    async def start(self) -> None:
        self._is_open, self._starting = True, asyncio.Future()
        self._fit()
        try:
            await self._starting
        except BaseException:
            await self.stop()
            raise

    def run(self, job: Job, done: Done) -> None:
        # The last to finish has the warmest caches.
        place = self._idle.pop()
        self._busy.add(place)
        place.batch, place.pause_s = (job.handler, done), 0.0
        place.limit.reschedule(asyncio.get_running_loop().time() + self._timeout_s)
        # A long batch of healthy items comes back in part, and is not taken for a hang.
        place.worker.begin(
            dataclasses.replace(job, budget_s=min(job.budget_s, self._timeout_s / 2))
        )

    def resize(self, servers: int) -> None:
        self._servers = servers
        self._fit()

    async def stop(self) -> None:
        self._is_open, self.ready = False, 0
        for place in list(self._places):
            self._close(place)
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _fit(self, tell: bool = True) -> None:
        """Open or close places until there are as many as are wanted, and count the ready."""
        if not self._is_open:
            return
        while len(self._places) < self._wanted():
            self._places.append(place := _Place())
            place.task = asyncio.create_task(self._keep(place))
            self._tasks.add(place.task)
            place.task.add_done_callback(self._tasks.discard)
        if surplus := len(self._places) - self._wanted():
            free = [place for place in self._places if place not in self._busy]
            for place in sorted(free, key=self._idle.__contains__)[:surplus]:
                self._close(place)
        before, self.ready = self.ready, min(len(self._idle) + len(self._busy), self._servers)
        if self._starting and not self._starting.done() and self.ready == len(self._places):
            self._starting.set_result(None)
        if tell and self.ready != before:
            asyncio.get_running_loop().call_soon(self.on_change)

    def _close(self, place: _Place) -> None:
        self._places.remove(place)
        if place in self._idle:
            self._idle.remove(place)
        place.task.cancel()

    async def _keep(self, place: _Place) -> None:
        while True:
            pause_s = place.pause_s
            place.pause_s = min(max(2 * pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
            await asyncio.sleep(pause_s)
            try:
                async with self._worker() as place.worker:
                    lost = await self._serve(place)
            except Exception as error:
                if self._starting and not self._starting.done():
                    if not isinstance(error, WorkerLost):
                        self._starting.set_exception(error)
                    continue
                why = error.how if isinstance(error, WorkerLost) else error
                log.error("a worker did not start: %s; next try in %g s", why, place.pause_s)
                continue
            self.replaced += 1
            doing = f"in the handler {place.batch[0]!r}" if place.batch else "while idle"
            log.warning("replacing a worker, lost %s: %s", doing, lost.how)
            self._finish(place, lost.loss)

    async def _serve(self, place: _Place) -> WorkerLost:
        try:
            async with asyncio.timeout(None) as place.limit:
                self._idle.append(place)
                self._fit()
                while True:
                    result = await place.worker.result()
                    place.limit.reschedule(None)
                    self._idle.append(place)
                    self._finish(place, result)
        except TimeoutError:
            return WorkerLost(Loss.TIMED_OUT, f"it ran past --handler-timeout {self._timeout_s:g}")
        except Exception as error:
            if place in self._idle:
                self._idle.remove(place)
                self._fit()
            # A handler can write to any descriptor, and so garble what its worker sends.
            return error if isinstance(error, WorkerLost) else WorkerLost(Loss.CRASHED, repr(error))

    def _finish(self, place: _Place, outcome: BatchResult | Loss) -> None:
        if place.batch is not None:
            (handler, done), place.batch = place.batch, None
            if isinstance(outcome, BatchResult) and outcome.error:
                self._log_error(handler, outcome.error)
            self._busy.remove(place)
            self._fit(tell=False)
            try:
                done(outcome)
            except Exception:
                log.exception("a batch's outcome could not be delivered")

    def _log_error(self, handler: str, error: str) -> None:
        """A device makes up for an error that only the edge has, so nobody else would see it."""
        now = asyncio.get_running_loop().time()
        # A device may name any handler, and the table must stay small.
        key = handler if handler in HANDLERS else ""
        if now >= self._quiet_until.get(key, now):
            self._quiet_until[key] = now + _QUIET_S
            log.warning("the handler %r failed: %r; logged once a minute", handler[:128], error)
