"""Edge workers on a Dask cluster: at most one for each thread that the cluster has.

A batch is a call to one chosen Dask worker (`Client.run`), and not a task. The scheduler would
queue a task behind others, cannot stop it, and runs it again elsewhere if its worker dies.
"""

import asyncio
import contextlib
import dataclasses
import logging
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any, NamedTuple

from bs_server.workers import dask_side
from bs_server.workers.interface import Worker, WorkerLost
from bs_server.workers.loading import WorkerSpec
from bs_server.workers.pool import SET_UP_S, Pool
from bs_server.workers.settings import WorkerSettings
from whittle_common.base.errors import InputError, RunError, WhittleEdgeError
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import Handler

log = logging.getLogger("whittle_edge.workers")

_CONNECT_S = 10.0
_CENSUS_S = 0.5
_CLOSING_S = 0.45
"""Twice this is all that a station has left for its workers when it stops."""


class _Placement(NamedTuple):
    """Where a server's workers run. A successor joins its predecessor, and takes no thread."""

    server: int
    address: str
    gpu: str | None


class DaskPool(Pool):
    """The cluster's workers read the handlers' module and the models themselves."""

    def __init__(
        self, settings: WorkerSettings, servers: int, handlers: dict[str, Handler] | None = None
    ) -> None:
        super().__init__(settings, servers, handlers)
        self._address = settings.dask
        self._client: Any = None
        self._following: asyncio.Task[None] | None = None
        self._placed: dict[_RemoteWorker, _Placement] = {}
        self._threads: dict[str, int] = {}
        self._failures: Counter[str] = Counter()
        """These two are by a Dask worker's address."""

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
        # A server whose Dask worker has left is kept until its batch has been told.
        return min(self._size, (Counter(self._threads) | self._taken()).total())

    def _taken(self) -> Counter[str]:
        return Counter(placement.address for placement in set(self._placed.values()))

    @contextlib.asynccontextmanager
    async def _worker(self, spec: WorkerSpec) -> AsyncIterator[Worker]:
        placement = self._place(spec.index)
        worker = _RemoteWorker(self._client, placement.address)
        self._placed[worker] = placement
        try:
            try:
                await worker.set_up(dataclasses.replace(spec, gpu=placement.gpu))
            except (WhittleEdgeError, WorkerLost):
                self._failures[placement.address] += 1
                raise
            yield worker
        finally:
            try:
                await worker.close()
            finally:
                del self._placed[worker]

    def _place(self, index: int) -> _Placement:
        if own := [each for each in self._placed.values() if each.server == index]:
            return own[0]
        taken = self._taken()
        free = [address for address, threads in self._threads.items() if taken[address] < threads]
        if not free:
            raise WorkerLost(Loss.CUT_OFF, "the Dask cluster has no free thread")
        address = min(free, key=lambda address: (self._failures[address], taken[address]))
        # Each machine has GPUs of its own under the same numbers.
        machine = address.rpartition(":")[0]
        used = [
            p.gpu for p in set(self._placed.values()) if p.address.rpartition(":")[0] == machine
        ]
        gpu = min(map(str, self._settings.gpus), key=used.count, default=None)
        return _Placement(index, address, gpu)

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
        # A call to one that has left would keep trying to connect.
        for worker, placement in self._placed.items():
            if placement.address not in self._threads:
                worker.lose(_gone(placement.address))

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


def _gone(address: str) -> WorkerLost:
    # Its batch may be why, by using up the machine's memory, so that counts as a crash.
    return WorkerLost(Loss.CRASHED, f"the Dask worker {address} has gone")


async def _apart(call: Awaitable[Any], *unless: asyncio.Future[Any]) -> Any:
    """In a task of its own: Dask can turn a cancellation into an error, which we would outlive."""
    task = asyncio.ensure_future(call)
    task.add_done_callback(lambda task: task.cancelled() or task.exception())
    try:
        await asyncio.wait([task, *unless], return_when=asyncio.FIRST_COMPLETED)
    finally:
        task.cancel()
    if not task.done() or task.cancelled():
        raise OSError("Dask gave the call up")
    return task.result()


class _RemoteWorker:
    """A worker process under a Dask worker."""

    def __init__(self, client: Any, address: str) -> None:
        self.handlers: dict[str, Handler] = {}
        self.on_result: Callable[[BatchResult], None] = lambda result: None
        self.lost: asyncio.Future[WorkerLost] = asyncio.Future()
        self._client, self._address, self._key = client, address, secrets.token_hex(16)
        self._calls: set[asyncio.Task[None]] = set()
        self._hold: Any = None

    async def set_up(self, spec: WorkerSpec) -> None:
        try:
            await self._ask(dask_side.open_worker, spec)
            name = f"whittle-edge-worker-{self._key}"
            self._hold = self._client.submit(
                dask_side.hold_worker, self._key, key=name, workers=[self._address]
            )
            while not self.handlers:
                self.handlers = await self._ask(dask_side.watch_worker, False)
        except WhittleEdgeError as error:
            raise RunError(f"a Dask worker cannot load the handlers: {error}") from None
        self._report(self._watch())

    def begin(self, job: Job, budget_s: float) -> None:
        self._report(self._call(dask_side.run_batch, job, budget_s))

    async def has_changed(self) -> bool:
        return await self._holds(dask_side.has_changed)

    async def has_room_for_twin(self) -> bool:
        return await self._holds(dask_side.has_room_for_twin)

    def lose(self, lost: WorkerLost) -> None:
        if not self.lost.done():
            self.lost.set_result(lost)

    async def close(self) -> None:
        for call in self._calls:
            call.cancel()
        # If it cannot be reached, its lease ends it.
        with contextlib.suppress(Exception):
            if self._hold is not None:
                self._hold.release()
            async with asyncio.timeout(_CLOSING_S):
                await self._call(dask_side.close_worker)

    async def _holds(self, question: Callable[..., Any]) -> bool:
        """`_watch` reports a worker that is out of reach."""
        try:
            async with asyncio.timeout(SET_UP_S):
                return bool(await self._call(question))
        except (WhittleEdgeError, WorkerLost, TimeoutError):
            return False

    def _report(self, call: Coroutine[Any, Any, Any]) -> None:
        def tell(task: asyncio.Task[Any]) -> None:
            self._calls.discard(task)
            if task.cancelled():
                return
            if isinstance(fault := task.exception(), WorkerLost):
                self.lose(fault)
            elif fault is not None:
                self.lose(WorkerLost(Loss.CUT_OFF, str(fault)))
            elif not self.lost.done():
                self.on_result(task.result())

        self._calls.add(task := asyncio.create_task(call))
        task.add_done_callback(tell)

    async def _watch(self) -> None:
        while True:
            await self._ask(dask_side.watch_worker, True)

    async def _ask(self, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            async with asyncio.timeout(dask_side.LEASE_S):
                return await self._call(function, *arguments)
        except TimeoutError:
            raise WorkerLost(Loss.CUT_OFF, f"the Dask worker {self._address} is silent") from None

    async def _call(self, function: Callable[..., Any], *arguments: object) -> Any:
        # After a loss only the call that ends the process is still worth waiting for.
        unless = [] if function is dask_side.close_worker else [self.lost]
        try:
            terms = {"workers": [self._address], "on_error": "return"}
            call = self._client.run(function, self._key, *arguments, **terms)
            answers = await _apart(call, *unless)
        except Exception:
            self.lose(WorkerLost(Loss.CUT_OFF, "the Dask scheduler is out of reach"))
            raise self.lost.result() from None
        answer = answers[self._address]
        if isinstance(answer, WorkerLost | WhittleEdgeError):
            raise answer
        if isinstance(answer, OSError):
            raise _gone(self._address)
        if isinstance(answer, Exception):
            raise RunError(f"{answer!r}; does {self._address} have this version of whittle-edge?")
        return answer
