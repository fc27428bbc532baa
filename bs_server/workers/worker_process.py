"""One worker process, as its parent's event loop sees it."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import subprocess
from collections.abc import AsyncIterator, Iterator

from bs_server.workers import pipe, worker_main
from bs_server.workers.pool import WorkerLost
from whittle_common.base.errors import InputError, RunError
from whittle_common.program import spawning
from whittle_common.work.batches import BatchResult, Job, Loss

log = logging.getLogger("whittle_edge.workers")

_SLOW_SET_UP_S = 10.0
_DYING_S = 5.0
"""A process stuck in a driver can outlast SIGKILL. It is then given up."""


class WorkerProcess:
    def __init__(
        self,
        process: "subprocess.Popen[bytes]",
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> None:
        self._process, self._reader, self._writer = process, reader, writer
        self._sending: asyncio.Task[None] | None = None

    async def set_up(self, module: str, limit_s: float) -> None:
        step = f"importing {module}"
        notice = asyncio.get_running_loop().call_later(
            _SLOW_SET_UP_S, lambda: log.warning("a worker is still %s; it has %g s", step, limit_s)
        )
        self._send(module, [])
        try:
            async with asyncio.timeout(limit_s):
                while isinstance(news := (await self._receive())[0], str):
                    step = news
        except TimeoutError:
            advice = "if it needs longer, raise --handler-timeout beyond that"
            raise RunError(f"{step} took more than {limit_s:g} s; {advice}") from None
        except WorkerLost as lost:
            raise RunError(f"a worker died while {step}: {lost.how}") from None
        finally:
            notice.cancel()
        if isinstance(news, InputError):
            raise news

    def begin(self, job: Job) -> None:
        self._send((job.handler, job.budget_s, job.room_bytes, job.encoded), job.items)

    async def result(self) -> BatchResult:
        (busy_s, error), results = await self._receive()
        return BatchResult(results, busy_s, error)

    def _send(self, head: object, contents: list[bytes]) -> None:
        pieces = pipe.pieces(head, contents)
        if not self._writer.is_closing():
            self._writer.write(next(pieces))
            if sum(map(len, contents)) > pipe.PIECE_BYTES:
                self._sending = asyncio.create_task(self._send_rest(pieces))

    async def _send_rest(self, pieces: Iterator[bytes | memoryview]) -> None:
        # The reading side reports a death.
        with contextlib.suppress(OSError):
            for piece in pieces:
                if self._writer.is_closing():
                    return
                self._writer.write(piece)
                await self._writer.drain()
                await asyncio.sleep(0)

    async def _receive(self) -> pipe.Parcel:
        try:
            return await pipe.receive(self._reader)
        except (EOFError, OSError):
            raise WorkerLost(Loss.CRASHED, _cause(await _end(self._process))) from None


@contextlib.asynccontextmanager
async def worker_process(module: str, set_up_s: float) -> AsyncIterator[WorkerProcess]:
    async with contextlib.AsyncExitStack() as stack:
        try:
            ours, theirs = socket.socketpair()
            stack.enter_context(ours)
            with theirs:
                process = spawning.spawn("edge-worker", worker_main.main, (theirs.fileno(),))
                stack.push_async_callback(_end, process)
                spawning.send(process.stdin, theirs.fileno())
            reader, writer = await asyncio.open_connection(sock=ours, limit=pipe.PIECE_BYTES)
        except OSError as error:
            raise RunError(f"no worker process can be started: {error}") from None
        stack.callback(writer.transport.abort)
        worker = WorkerProcess(process, reader, writer)
        await worker.set_up(module, set_up_s)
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
