"""Edge workers on a Dask cluster: at most one for each thread that the cluster has.

A batch is a call to one chosen Dask worker (`Client.run`), and not a task. The scheduler would
queue a task behind others, cannot stop it, and runs it again elsewhere if its worker dies.
"""

import asyncio
import contextlib
import logging
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any

from bs_server.workers import dask_side
from bs_server.workers.pool import Pool, Worker, WorkerLost
from whittle_common.base.errors import InputError, RunError, WhittleEdgeError
from whittle_common.work.batches import BatchResult, Job, Loss

log = logging.getLogger("whittle_edge.workers")

_CONNECT_S = 10.0
_CENSUS_S = 0.5
_CLOSING_S = 2.0


class DaskPool(Pool):
    """The cluster's workers import the handlers' module themselves."""

    def __init__(self, module: str, servers: int, timeout_s: float, address: str) -> None:
        super().__init__(module, servers, timeout_s)
        self._address = address
        self._client: Any = None
        self._following: asyncio.Task[None] | None = None
        self._threads: dict[str, int] = {}
        self._taken: Counter[str] = Counter()
        self._failures: Counter[str] = Counter()
        """These three are by a Dask worker's address."""

    async def start(self) -> None:
        await self._connect()
        self._following = asyncio.create_task(self._follow())
        if not self._threads:
            log.warning("the Dask cluster has no workers yet; nothing is granted until one joins")
        await super().start()

    async def stop(self) -> None:
        if self._following is not None:
            self._following.cancel()
            await asyncio.wait([self._following])
        await super().stop()
        await self._disconnect()

    def _wanted(self) -> int:
        # A place whose Dask worker has left is kept until it finds that out for itself.
        return min(self._servers, (Counter(self._threads) | self._taken).total())

    @contextlib.asynccontextmanager
    async def _worker(self) -> AsyncIterator[Worker]:
        free = [host for host, threads in self._threads.items() if self._taken[host] < threads]
        if not free:
            raise WorkerLost(Loss.CUT_OFF, "the Dask cluster has no free thread")
        host = min(free, key=lambda host: (self._failures[host], self._taken[host]))
        worker = _RemoteWorker(self._client, host)
        self._taken += {host: 1}
        try:
            try:
                await worker.set_up(self._module, self._set_up_s)
            except (WhittleEdgeError, WorkerLost):
                self._failures[host] += 1
                raise
            yield worker
        finally:
            try:
                await worker.close()
            finally:
                self._taken -= {host: 1}

    async def _connect(self) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--dask needs the extra: pip install 'whittle-edge[dask]'") from None
        try:
            self._client = Client(
                self._address, asynchronous=True, timeout=_CONNECT_S, set_as_default=False
            )
            await _apart(self._client)
            await self._count_threads()
        except Exception as error:
            await self._disconnect()
            raise RunError(f"no Dask scheduler answers at {self._address}: {error}") from None

    async def _disconnect(self) -> None:
        client, self._client, self._threads = self._client, None, {}
        if client is not None:
            with contextlib.suppress(Exception):
                async with asyncio.timeout(_CLOSING_S):
                    await _apart(client.close())

    async def _count_threads(self) -> None:
        async with asyncio.timeout(_CONNECT_S):
            self._threads = await _apart(self._client.nthreads())

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(_CENSUS_S)
            if self._client is None:
                with contextlib.suppress(RunError):
                    await self._connect()
                    log.info("the Dask scheduler at %s is back", self._address)
            else:
                try:
                    await self._count_threads()
                except Exception:
                    log.warning("lost the Dask scheduler at %s; reconnecting", self._address)
                    await self._disconnect()
            self._fit()


async def _apart(call: Awaitable[Any]) -> Any:
    """In a task of its own: Dask can turn a cancellation into an error, which we would outlive."""
    task = asyncio.ensure_future(call)
    task.add_done_callback(lambda task: task.cancelled() or task.exception())
    try:
        await asyncio.wait([task])
    finally:
        task.cancel()
    if task.cancelled():
        raise OSError("Dask gave the call up")
    return task.result()


class _RemoteWorker:
    def __init__(self, client: Any, host: str) -> None:
        self._client, self._host, self._key = client, host, secrets.token_hex(16)
        self._news: asyncio.Queue[BatchResult | WorkerLost] = asyncio.Queue()
        self._calls: set[asyncio.Task[None]] = set()

    async def set_up(self, module: str, limit_s: float) -> None:
        try:
            await self._ask(dask_side.open_post, module, limit_s)
            while not await self._ask(dask_side.watch_post, False):
                pass
        except WhittleEdgeError as error:
            raise RunError(f"a Dask worker cannot load the handlers: {error}") from None
        self._report(self._watch())

    def begin(self, job: Job) -> None:
        self._report(self._call(dask_side.run_at_post, job))

    async def result(self) -> BatchResult:
        if isinstance(news := await self._news.get(), WorkerLost):
            raise news
        return news

    async def close(self) -> None:
        for call in self._calls:
            call.cancel()
        # If it cannot be reached, its lease ends it.
        with contextlib.suppress(Exception):
            async with asyncio.timeout(_CLOSING_S):
                await self._call(dask_side.close_post)

    def _report(self, call: Coroutine[Any, Any, Any]) -> None:
        def tell(task: asyncio.Task[Any]) -> None:
            self._calls.discard(task)
            if not task.cancelled():
                fault = task.exception()
                if fault is not None and not isinstance(fault, WorkerLost):
                    fault = WorkerLost(Loss.CUT_OFF, str(fault))
                self._news.put_nowait(fault or task.result())

        self._calls.add(task := asyncio.create_task(call))
        task.add_done_callback(tell)

    async def _watch(self) -> None:
        while True:
            await self._ask(dask_side.watch_post, True)

    async def _ask(self, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            async with asyncio.timeout(dask_side.LEASE_S):
                return await self._call(function, *arguments)
        except TimeoutError:
            raise WorkerLost(Loss.CUT_OFF, f"the Dask worker {self._host} is silent") from None

    async def _call(self, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            terms = {"workers": [self._host], "on_error": "return"}
            answers = await _apart(self._client.run(function, self._key, *arguments, **terms))
        except Exception:
            raise WorkerLost(Loss.CUT_OFF, "the Dask scheduler is out of reach") from None
        answer = answers[self._host]
        if isinstance(answer, WorkerLost | WhittleEdgeError):
            raise answer
        if isinstance(answer, OSError):
            # The batch may be why, by using up the machine's memory. It must not be sent again.
            raise WorkerLost(Loss.CRASHED, f"the Dask worker {self._host} has gone")
        if isinstance(answer, Exception):
            raise RunError(f"{answer!r}; does {self._host} have this version of whittle-edge?")
        return answer
