"""Edge workers: a process per server on this machine, or a Dask cluster."""

import asyncio
import contextlib
import multiprocessing
import os
import signal
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import TYPE_CHECKING, Any, Protocol

from whittle_common.base import limits
from whittle_common.base.errors import InputError, RunError
from whittle_common.work.batches import BatchResult, Job
from whittle_common.work.handlers import load_handlers
from whittle_common.work.toolbox import Toolbox

if TYPE_CHECKING:
    from whittle_common.protocol.messages import Batch

MOST_LOCAL_WORKERS = 256
_DASK_CONNECT_S = 10


class Workers(Protocol):
    """`run` returns, or raises RunError, only once the batch has stopped using a server."""

    async def start(self) -> None: ...

    async def run(self, batch: "Batch") -> BatchResult: ...

    async def stop(self) -> None: ...


_toolbox = Toolbox()


def run_batch(module: str, name: str, items: Any, budget_s: float) -> BatchResult:
    load_handlers(module)
    return _toolbox.run(Job(name, list(items), budget_s, limits.BATCH_BYTES, encoded=False))[0]


def _become_worker() -> int:
    def leave_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    # Ctrl-C reaches the whole process group; the server decides when its workers end.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    return os.getpid()


class _Worker:
    """A pool of one, since a dead process breaks the whole pool that it belongs to."""

    def __init__(self, module: str) -> None:
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self._pid = self.pool.submit(_become_worker)
        self.ready = self.pool.submit(load_handlers, module)

    def kill(self) -> None:
        self.pool.shutdown(wait=False, cancel_futures=True)
        if self._pid.done() and not self._pid.cancelled() and not self._pid.exception():
            for process in multiprocessing.active_children():
                if process.pid == self._pid.result():
                    process.kill()


class LocalWorkers:
    def __init__(self, module: str, servers: int) -> None:
        if servers > MOST_LOCAL_WORKERS:
            raise InputError(
                f"--handlers starts a process per server, at most {MOST_LOCAL_WORKERS}; "
                "lower --servers, or use --dask"
            )
        self._module, self._servers = module, servers
        self._idle: list[_Worker] = []
        self._working: set[_Worker] = set()

    async def start(self) -> None:
        self._idle = [_Worker(self._module) for _ in range(self._servers)]
        try:
            for worker in self._idle:
                await asyncio.wrap_future(worker.ready)
        except BrokenExecutor:
            raise RunError(f"a worker died while importing {self._module}") from None

    async def run(self, batch: "Batch") -> BatchResult:
        worker = self._idle.pop()
        self._working.add(worker)
        try:
            job = (self._module, batch.handler, batch.items, batch.budget_s)
            result = await asyncio.wrap_future(worker.pool.submit(run_batch, *job))
        except (BrokenExecutor, InputError) as error:
            worker.kill()
            # At the far end, so that it has time to start before it is needed.
            self._idle.insert(0, _Worker(self._module))
            raise RunError(f"an edge worker was lost: {error}") from None
        finally:
            self._working.discard(worker)
        self._idle.append(worker)
        return result

    async def stop(self) -> None:
        for worker in (*self._idle, *self._working):
            worker.kill()


class DaskWorkers:
    """The cluster's workers import the handlers' module themselves."""

    def __init__(self, module: str, address: str) -> None:
        self._module, self._address = module, address
        self._client: Any = None
        self._connecting = asyncio.Lock()

    async def start(self) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--dask needs the extra: pip install 'whittle-edge[dask]'") from None
        try:
            self._client = await Client(
                self._address, asynchronous=True, timeout=_DASK_CONNECT_S, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise RunError(f"no Dask scheduler answers at {self._address}: {error}") from None
        try:
            # Workers that join later import it with their first batch.
            await self._client.run(load_handlers, self._module)
        except InputError as error:
            raise RunError(f"a Dask worker cannot load the handlers: {error}") from None

    async def run(self, batch: "Batch") -> BatchResult:
        async with self._connecting:
            if self._client.status == "closed":
                await self.start()
        try:
            # Cancelling would not stop a running task, so this waits however long it takes.
            # The agent keeps the deadline. Dask would merge equal batches unless told not to.
            job = (self._module, batch.handler, tuple(batch.items), batch.budget_s)
            result: BatchResult = await self._client.submit(run_batch, *job, pure=False)
        except Exception as error:
            raise RunError(f"the Dask cluster lost a batch: {error!r}") from None
        return result

    async def stop(self) -> None:
        if self._client is not None:
            with contextlib.suppress(TimeoutError, OSError):
                await asyncio.wait_for(self._client.close(), timeout=1)
