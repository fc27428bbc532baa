"""One worker process, as its parent's event loop sees it."""

import asyncio
import contextlib
import dataclasses
import logging
import operator
import os
import signal
import socket
import subprocess
import sys
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any, cast

import psutil

from bs_server.workers import machine, pipe, worker_main
from bs_server.workers.interface import WorkerLost
from bs_server.workers.loading import Loaded, WorkerSpec
from whittle_common.base.errors import InputError, RunError
from whittle_common.program import spawning
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import Handler
from whittle_common.work.identity import INDEX_VARIABLE

log = logging.getLogger("whittle_edge.workers")

_SLOW_SET_UP_S = 10.0
_MEMORY_CHECK_S = 0.05
_DYING_S = 5.0
"""A process stuck in a driver can outlast SIGKILL. It is then given up."""
_other_terms = operator.attrgetter(*(field.name for field in dataclasses.fields(Job)[3:]))
"""A job's fields after its budget. A tuple is quicker to pickle than a job."""


class WorkerProcess(asyncio.Protocol):
    """The parent's end of the socket. A result goes straight to `on_result`, waking no task."""

    _transport: asyncio.Transport

    def __init__(self, process: "subprocess.Popen[bytes]", spec: WorkerSpec) -> None:
        self.handlers: dict[str, Handler] = {}
        self.on_result: Callable[[BatchResult], None] = lambda result: None
        self.lost: asyncio.Future[WorkerLost] = asyncio.Future()
        self._process, self._spec = process, spec
        self._loaded: asyncio.Future[Loaded | InputError] = asyncio.Future()
        self._step, self._version = "starting", ""
        self._parser = pipe.Parser(self._take)
        self._unsent: deque[memoryview] = deque()
        self._may_write = True
        self._ending: asyncio.Task[None] | None = None

    async def set_up(self) -> None:
        limit_s = self._spec.set_up_s
        notice = asyncio.get_running_loop().call_later(
            _SLOW_SET_UP_S,
            lambda: log.warning("a worker is still %s; it has %g s", self._step, limit_s),
        )
        self._send(self._spec, [])
        if self._spec.memory_mb is not None:
            self._check_memory(self._spec.memory_mb)
        news: list[asyncio.Future[Any]] = [self._loaded, self.lost]
        try:
            await asyncio.wait(news, timeout=limit_s, return_when=asyncio.FIRST_COMPLETED)
        finally:
            notice.cancel()
        if self._loaded.done():
            if isinstance(loaded := self._loaded.result(), InputError):
                raise loaded
            self.handlers, self._has_changed = loaded.handlers, loaded.has_changed
        elif self.lost.done():
            raise RunError(f"a worker died while {self._step}: {self.lost.result()}")
        else:
            advice = "if it needs longer, raise --handler-timeout beyond that"
            raise RunError(f"{self._step} took more than {limit_s:g} s; {advice}")

    def begin(self, job: Job, budget_s: float) -> None:
        handler = self.handlers.get(job.handler)
        self._version = handler.version if handler else ""
        self._send((job.handler, budget_s, *_other_terms(job)), job.items)

    async def has_changed(self) -> bool:
        return await asyncio.to_thread(self._has_changed)

    async def has_room_for_twin(self) -> bool:
        return machine.free_memory_bytes() > 3 * self._resident_bytes()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        try:
            self._parser.feed(data)
        except Exception as error:
            # A handler can write to any descriptor, and so garble what its worker sends.
            self._lose(repr(error))

    def connection_lost(self, exc: Exception | None) -> None:
        self._unsent.clear()
        self._ending = asyncio.create_task(self._find_cause())

    def pause_writing(self) -> None:
        self._may_write = False

    def resume_writing(self) -> None:
        self._may_write = True
        asyncio.get_running_loop().call_soon(self._send_more)

    def _take(self, head: Any, contents: list[bytes]) -> None:
        if type(head) is tuple:
            if not self.lost.done():
                self.on_result(BatchResult(contents, head[0], head[1], self._version))
        elif isinstance(head, str):
            self._step = head
        elif isinstance(head, MemoryError):
            self._lose(f"it raised {head}")
        else:
            self._loaded.set_result(head)

    def _send(self, head: object, contents: list[bytes]) -> None:
        # The reading side reports a death.
        if not self._transport.is_closing():
            first, rest = pipe.pieces(head, contents)
            self._transport.write(first)
            if rest is not None:
                self._unsent.extend(rest)
                self._send_more()

    def _send_more(self) -> None:
        if self._unsent and self._may_write and not self._transport.is_closing():
            self._transport.write(self._unsent.popleft())
            asyncio.get_running_loop().call_soon(self._send_more)

    def _check_memory(self, limit_mb: int) -> None:
        if (used_mb := self._resident_bytes() / 10**6) > limit_mb:
            self._lose(f"it took {used_mb:,.0f} MB, past --worker-memory-mb {limit_mb}")
        elif not self.lost.done():
            asyncio.get_running_loop().call_later(_MEMORY_CHECK_S, self._check_memory, limit_mb)

    def _resident_bytes(self) -> int:
        try:
            return psutil.Process(self._process.pid).memory_info().rss
        except psutil.Error:
            return 0

    async def _find_cause(self) -> None:
        self._lose(_cause(await _end(self._process)))

    def _lose(self, how: str) -> None:
        if not self.lost.done():
            self.lost.set_result(WorkerLost(Loss.CRASHED, how))


@contextlib.asynccontextmanager
async def worker_process(
    spec: WorkerSpec, inherited: Mapping[str, str] = os.environ
) -> AsyncIterator[WorkerProcess]:
    """Enters once it is set up, or raises InputError or RunError. Leaves once it has ended."""
    if sys.platform == "win32":
        raise InputError("workers need Linux or macOS; on Windows use WSL or a container")
    environment = {**inherited, INDEX_VARIABLE: str(spec.index)}
    if spec.gpu is not None:
        environment["CUDA_VISIBLE_DEVICES"] = spec.gpu
    async with contextlib.AsyncExitStack() as stack:
        try:
            ours, theirs = socket.socketpair()
            stack.enter_context(ours)
            with theirs:
                descriptors = (theirs.fileno(),)
                process = spawning.spawn("edge-worker", worker_main.main, descriptors, environment)
                stack.push_async_callback(_end, process)
                spawning.send(process.stdin, theirs.fileno())
            transport, worker = await asyncio.get_running_loop().create_connection(
                lambda: WorkerProcess(process, spec), sock=ours
            )
        except OSError as error:
            raise RunError(f"no worker process can be started: {error}") from None
        stack.callback(transport.abort)
        await worker.set_up()
        yield worker


async def _end(process: "subprocess.Popen[bytes]") -> int | None:
    """Kill it with whatever its handlers started, and return its status."""
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    for output in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):
            output.close()
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_DYING_S):
            while process.poll() is None:
                await asyncio.sleep(0.002)
    return process.returncode


def _cause(status: int | None) -> str:
    if status is None:
        return "it stopped answering"
    if status >= 0:
        return f"it exited with status {status}"
    hint = ", as when memory runs out" if status == -signal.SIGKILL else ""
    return f"it got signal {-status} ({signal.strsignal(-status)}){hint}"
