"""Keeps a worker at each of the M servers, wherever they run.

A server has a worker that serves, and at times a successor: one that is set up beside it, to take
over with a new version, or as a spare that takes over at the next crash. Whenever something has
changed, `_fit` works out what to start, to promote and to end.
"""

import asyncio
import logging
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Coroutine
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any

from bs_server.workers.interface import Done, Worker, WorkerLost
from bs_server.workers.loading import WorkerSpec
from bs_server.workers.settings import WorkerSettings
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handler_set import BAD_ITEM
from whittle_common.work.handlers import Handler

log = logging.getLogger("whittle_edge.workers")

SET_UP_S = 120.0
"""For a worker to import and build its handlers, unless a batch is allowed longer still."""
SPARE_KEPT_S = 600.0
FAILURES_IN_A_ROW = 8
_SPARES = 2
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 1.0, 60.0
_QUIET_S = 60.0
"""Between two lines in the log about one handler's errors, or two replacements for them."""


class _Member:
    """One worker's stay in the pool, from its start to its end."""

    task: asyncio.Task[None]
    worker: Worker

    def __init__(self, server: "_Server") -> None:
        self.server = server
        self.has_started = self.is_set_up = self.missed_reload = False
        self.is_outdated = self.is_failing = False
        self.goes_first = False
        """There is no room for its successor beside it."""
        self.done: Done | None = None
        """For its running batch, which is for `handler` and began at `began_at`."""
        self.handler, self.began_at = "", 0.0
        self.failures: dict[str, int] = {}
        """Calls in a row that raised, by handler."""

    @property
    def is_outgoing(self) -> bool:
        """It serves until its successor is ready."""
        return self.is_outdated or self.is_failing


@dataclass(eq=False)
class _Server:
    """One of the M places, which one worker after another fills."""

    index: int
    serving: _Member | None = None
    successor: _Member | None = None
    pause_s: float = 0.0
    """Before the next worker starts in an empty place. It grows until one is given a batch."""
    wants_spare: asyncio.TimerHandle | None = None
    failing_until: float = -math.inf
    """No other worker here is replaced for its errors before then."""


class Pool(ABC):
    """The `Workers` of a station. A subclass says how one worker is started."""

    _loop: asyncio.AbstractEventLoop

    def __init__(
        self, settings: WorkerSettings, servers: int, handlers: dict[str, Handler] | None = None
    ) -> None:
        self.ready = self.replaced = 0
        self.reload_failed = False
        self.on_change: Callable[[], None] = lambda: None
        self._settings, self._size = settings, servers
        self._handlers = {} if handlers is None else handlers
        self._servers: list[_Server] = []
        self._idle: list[_Member] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._starting: asyncio.Future[None] | None = None
        self._is_open = self._awaits_a_batch = False
        self._working: set[str] = set()
        """Handlers that have given a result since a worker was last replaced for them."""
        self._quiet_until: dict[str, float] = {}

    @abstractmethod
    def _worker(self, spec: WorkerSpec) -> AbstractAsyncContextManager[Worker]:
        """Enters once it is set up, or raises InputError or RunError. Leaves once it has ended."""

    def _wanted(self) -> int:
        return self._size

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._is_open, self._starting = True, asyncio.Future()
        self._fit()
        try:
            await self._starting
        except BaseException:
            await self.stop()
            raise
        self._report_versions()

    def run(self, job: Job, done: Done) -> None:
        # The last to finish has the warmest caches.
        member = self._idle.pop()
        member.done, member.handler, member.began_at = done, job.handler, self._loop.time()
        member.server.pause_s = 0.0
        # A long batch of healthy items comes back in part, and is not taken for a hang.
        member.worker.begin(job, min(job.budget_s, self._settings.handler_timeout / 2))

    def resize(self, servers: int) -> None:
        self._size = servers
        self._fit()

    def reload(self) -> None:
        for server in self._servers:
            if (member := server.successor) is None or member.is_set_up:
                continue
            member.missed_reload = True
            if not member.has_started:
                self._dismiss(member)
                server.pause_s = 0.0
        self._spawn(self._find_outdated())

    def versions(self) -> Counter[tuple[str, str]]:
        served = (member.worker.handlers.values() for member in self._serving())
        return Counter((each.name, each.version) for handlers in served for each in handlers)

    async def stop(self) -> None:
        self._is_open, self.ready = False, 0
        for server in list(self._servers):
            self._close(server)
        for task in self._tasks:
            # A second cancellation would cut short the ending of its worker.
            if not task.cancelling():
                task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    # Who serves.

    def _fit(self) -> None:
        if not self._is_open:
            return
        while len(self._servers) < self._wanted():
            taken = {server.index for server in self._servers}
            self._servers.append(_Server(min(set(range(len(taken) + 1)) - taken)))
        free = [s for s in self._servers if s.serving is None or s.serving.done is None]
        free.sort(key=lambda server: (server.serving is not None, -server.index))
        for server in free[: len(self._servers) - self._wanted()]:
            self._close(server)
        for server in self._servers:
            old, new = server.serving, server.successor
            if new and new.is_set_up and (old is None or (old.is_outgoing and old.done is None)):
                self._promote(new)
            elif old and old.goes_first and old.done is None:
                self._dismiss(old)
        outgoing = [member.server for member in self._serving() if member.is_outgoing]
        # One at a time, since each takes the memory of one more worker.
        turn = next((s for s in outgoing if s.successor), outgoing[0] if outgoing else None)
        for server in self._servers:
            needs_one = server.serving is None or server is turn or server.wants_spare
            if needs_one and server.successor is None:
                server.successor = _Member(server)
                server.successor.task = self._spawn(self._keep(server.successor))
            elif not needs_one and server.successor is not None:
                self._dismiss(server.successor)
        self._awaits_a_batch = bool(outgoing) or len(self._servers) > self._wanted()
        alive = sum(member.is_set_up or member.done is not None for member in self._serving())
        before, self.ready = self.ready, min(alive, self._size)
        if self._starting and not self._starting.done() and self.ready == len(self._servers):
            self._starting.set_result(None)
        if self.ready != before:
            self._loop.call_soon(self.on_change)

    def _serving(self) -> list[_Member]:
        return [server.serving for server in self._servers if server.serving is not None]

    def _promote(self, member: _Member) -> None:
        server, old, loaded = member.server, member.server.serving, member.worker.handlers
        if old is not None:
            self._dismiss(old)
        server.serving, server.successor = member, None
        self._idle.append(member)
        known = [each for each in self._handlers.values() if each.version]
        is_news = any(each != loaded.get(each.name) for each in known)
        is_mixed = any(other.worker.handlers != loaded for other in self._serving())
        self._publish(loaded)
        if self._starting is None or not self._starting.done():
            return
        is_unasked = (is_news or is_mixed) and not (old and old.is_outdated)
        if is_unasked:
            log.warning("a new worker has loaded another version, since the files have changed")
        if is_unasked or member.missed_reload:
            self._spawn(self._find_outdated())
        elif old and old.is_outdated and not any(other.is_outdated for other in self._serving()):
            self.reload_failed = False
            self._report_versions()

    def _publish(self, newest: dict[str, Handler]) -> None:
        """A new name is offered once every worker has it."""
        served = [member.worker.handlers for member in self._serving()]
        common = {name: newest[name] for name in newest if all(name in each for each in served)}
        if (offered := common or newest) != self._handlers:
            self._handlers.update(offered)
            for name in self._handlers.keys() - offered.keys():
                del self._handlers[name]
            self._loop.call_soon(self.on_change)

    def _dismiss(self, member: _Member) -> None:
        self._remove(member)
        member.task.cancel()

    def _remove(self, member: _Member) -> None:
        if member.server.serving is member:
            member.server.serving = None
        if member.server.successor is member:
            member.server.successor = None
        if member in self._idle:
            self._idle.remove(member)

    def _close(self, server: _Server) -> None:
        self._servers.remove(server)
        self._give_up_spare(server)
        for member in filter(None, (server.serving, server.successor)):
            self._dismiss(member)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := self._loop.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    # One worker's life.

    async def _may_start(self, server: _Server) -> bool:
        """Waits for the moment to start a worker. False for a spare that memory does not allow."""
        if (serving := server.serving) is None:
            pause_s = server.pause_s
            server.pause_s = min(max(2 * pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
            await asyncio.sleep(pause_s)
        elif not serving.is_outgoing:
            return await serving.worker.has_room_for_twin()
        # A GPU's free memory is unknown.
        elif serving.is_failing and (
            self._settings.gpus or not await serving.worker.has_room_for_twin()
        ):
            serving.goes_first = True
            self._fit()
            await asyncio.wait([serving.task])
        return True

    async def _keep(self, member: _Member) -> None:
        server, settings = member.server, self._settings
        if not await self._may_start(server):
            self._give_up_spare(server)
            self._remove(member)
            return self._fit()
        member.has_started, member.missed_reload = True, False
        spec = WorkerSpec(
            handlers=settings.handlers,
            models=settings.models,
            model_batch=settings.model_batch,
            memory_mb=settings.worker_memory_mb,
            set_up_s=max(SET_UP_S, settings.handler_timeout),
            index=server.index,
        )
        try:
            async with self._worker(spec) as member.worker:
                member.worker.on_result = lambda result: self._take_result(member, result)
                member.is_set_up = True
                self._fit()
                lost = await self._until_lost(member)
                # With a batch it counts as busy until it has ended.
                member.is_set_up, member.worker.on_result = False, lambda result: None
                if member in self._idle:
                    self._idle.remove(member)
                    self._fit()
        except Exception as error:
            self._did_not_start(member, error)
        else:
            self._replace(member, lost)

    async def _until_lost(self, member: _Member) -> WorkerLost:
        """One timer serves many batches, which saves setting one for each."""
        limit_s = self._settings.handler_timeout
        while not member.worker.lost.done():
            left_s = limit_s - (self._loop.time() - member.began_at if member.done else 0)
            if left_s <= 0:
                return WorkerLost(Loss.TIMED_OUT, f"it ran past --handler-timeout {limit_s:g}")
            await asyncio.wait([member.worker.lost], timeout=left_s)
        return member.worker.lost.result()

    def _did_not_start(self, member: _Member, error: Exception) -> None:
        server = member.server
        self._remove(member)
        if self._starting and not self._starting.done():
            if not isinstance(error, WorkerLost):
                return self._starting.set_exception(error)
        elif server.serving is None:
            log.error("a worker did not start: %s; next try in %g s", error, server.pause_s)
        else:
            log.error("a new worker did not start, so the old ones go on: %s", error)
            self._give_up_spare(server)
            if server.serving.is_outgoing:
                self.reload_failed |= server.serving.is_outdated
                for other in self._serving():
                    other.is_outdated = other.is_failing = False
                self._report_versions()
                if member.missed_reload:
                    self.reload()
        self._fit()

    def _replace(self, member: _Member, lost: WorkerLost) -> None:
        server, done = member.server, member.done
        if server.serving is not member:
            return self._did_not_start(member, lost)
        self.replaced += 1
        doing = f"in the handler {member.handler!r}" if done else "while idle"
        log.warning("replacing a worker, lost %s: %s", doing, lost)
        self._remove(member)
        if done and lost.loss is Loss.CRASHED:
            self._keep_spare(server)
        self._fit()
        if done:
            _deliver(done, lost.loss)

    def _take_result(self, member: _Member, result: BatchResult) -> None:
        done, member.done = member.done, None
        assert done is not None
        if result.error is None:
            self._idle.append(member)
            self._working.add(member.handler)
            member.failures.pop(member.handler, None)
        else:
            # If the fault is the worker's, it fails fast, and must not get the next call too.
            self._idle.insert(0, member)
            self._note_error(member, result.error)
        if self._awaits_a_batch:
            self._fit()
        _deliver(done, result)

    def _note_error(self, member: _Member, error: str) -> None:
        name, now = member.handler, self._loop.time()
        # A device makes up for an error that only the edge has, so nobody else would see it.
        # It may name any handler, and the table must stay small.
        key = name if name in self._handlers else ""
        if now >= self._quiet_until.get(key, now):
            self._quiet_until[key] = now + _QUIET_S
            log.warning("the handler %r failed: %r; logged once a minute", name[:128], error)
        if name in self._working and not error.startswith(BAD_ITEM):
            failures = member.failures[name] = member.failures.get(name, 0) + 1
            if failures >= FAILURES_IN_A_ROW and now >= member.server.failing_until:
                log.warning(
                    "replacing a worker in which %r failed %d times in a row", name, failures
                )
                member.server.failing_until = now + _QUIET_S
                member.is_failing = self._awaits_a_batch = True
                # If a fresh worker does no better, the fault is in the items.
                self._working.remove(name)

    # Spares and versions.

    def _keep_spare(self, server: _Server) -> None:
        """What has crashed a worker is likely to come again."""

        def expire() -> None:
            self._give_up_spare(server)
            self._fit()

        if (most := self._settings.spare_workers) is None:
            most = 0 if self._settings.gpus else _SPARES
        self._give_up_spare(server)
        if sum(other.wants_spare is not None for other in self._servers) < most:
            server.wants_spare = self._loop.call_later(SPARE_KEPT_S, expire)

    def _give_up_spare(self, server: _Server) -> None:
        if server.wants_spare is not None:
            server.wants_spare.cancel()
            server.wants_spare = None

    async def _find_outdated(self) -> None:
        members = [m for s in self._servers for m in (s.serving, s.successor) if m and m.is_set_up]
        # In turn, since only the first reading of a large file is slow.
        changed = [member for member in members if await member.worker.has_changed()]
        for member in changed:
            if member.server.successor is member:
                self._dismiss(member)
            member.is_outdated = True
        if count := sum(member.is_outdated for member in self._serving()):
            log.info("handlers or models have changed: replacing %d workers, one by one", count)
        else:
            self.reload_failed = False
            self._report_versions()
        self._fit()

    def _report_versions(self) -> None:
        versions = sorted(self.versions())
        text = ", ".join(f"{name} {version}" for name, version in versions)
        if len(versions) > len(dict(versions)):
            log.warning("the workers serve different versions: %s", text)
        elif versions:
            log.info("the workers serve %s", text)


def _deliver(done: Done, outcome: BatchResult | Loss) -> None:
    try:
        done(outcome)
    except Exception:
        log.exception("a batch's outcome could not be delivered")
