"""What runs on a Dask worker: it keeps worker processes for a station, each under a key.

Handlers run in those, so nothing that they do can hang or kill Dask's own process. Faults are
returned and not raised, since Dask would log the arguments, which are users' data.
"""

import asyncio
import logging
import os
import threading
from typing import Any

from bs_server.workers.interface import WorkerLost
from bs_server.workers.loading import WorkerSpec
from bs_server.workers.worker_process import WorkerProcess, worker_process
from whittle_common.base.errors import WhittleEdgeError
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import Handler

WATCH_S = 2.0
LEASE_S = 20.0
"""A process whose station has not asked after it for so long is ended."""
_TRIMMING = "MALLOC_TRIM_THRESHOLD_"
"""Dask's nanny sets it, and each large item then has to fault its pages in anew."""


class _Lease:
    """One worker process, for as long as its station asks after it."""

    worker: WorkerProcess

    def __init__(self, key: str, spec: WorkerSpec) -> None:
        self.ready: asyncio.Future[None] = asyncio.Future()
        self.fault: Exception = _ENDED
        self.task = asyncio.create_task(self._keep(spec))
        self.ended = threading.Event()
        self._timer = asyncio.get_running_loop().call_later(LEASE_S, self.task.cancel)
        self.task.add_done_callback(lambda task: self.ended.set())
        # Its fault stays a while, to be asked for.
        self.task.add_done_callback(
            lambda task: task.get_loop().call_later(LEASE_S, _leases.pop, key, None)
        )

    def renew(self) -> None:
        self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(LEASE_S, self.task.cancel)

    async def _keep(self, spec: WorkerSpec) -> None:
        inherited = {name: value for name, value in os.environ.items() if name != _TRIMMING}
        try:
            async with worker_process(spec, inherited) as self.worker:
                self.ready.set_result(None)
                self.fault = await self.worker.lost
        except WhittleEdgeError as fault:
            self.fault = fault.with_traceback(None)


_ENDED = WorkerLost(Loss.CUT_OFF, "its Dask worker has ended it")
_leases: dict[str, _Lease] = {}


async def open_worker(key: str, spec: WorkerSpec) -> None:
    logging.getLogger("distributed.worker").addFilter(_is_news)
    _leases[key] = _Lease(key, spec)


def hold_worker(key: str) -> None:
    """A Dask task that lasts as long as the process, and takes none of Dask's threads.

    Adaptive scaling and --idle-timeout see only tasks, and would retire a worker that has none.
    """
    from distributed import secede

    secede()
    if (lease := _leases.get(key)) is not None:
        lease.ended.wait()


async def watch_worker(key: str, known_ready: bool) -> dict[str, Handler] | Exception | None:
    """Its fault, or its handlers once it is ready: as soon as there is news, or after a while."""
    if (lease := _leases.get(key)) is None:
        return _ENDED
    lease.renew()
    news: list[asyncio.Future[None]] = [lease.task] if known_ready else [lease.task, lease.ready]
    await asyncio.wait(news, timeout=WATCH_S, return_when=asyncio.FIRST_COMPLETED)
    if lease.task.done():
        return lease.fault
    return lease.worker.handlers if lease.ready.done() and not known_ready else None


async def run_batch(key: str, job: Job, budget_s: float) -> BatchResult | Exception:
    if (lease := _leases.get(key)) is None or lease.task.done():
        return _ENDED
    result: asyncio.Future[BatchResult] = asyncio.Future()
    lease.worker.on_result = result.set_result
    lease.worker.begin(job, budget_s)
    news: list[asyncio.Future[Any]] = [lease.task, result]
    await asyncio.wait(news, return_when=asyncio.FIRST_COMPLETED)
    return result.result() if result.done() else lease.fault


async def has_changed(key: str) -> bool:
    return key in _leases and await _leases[key].worker.has_changed()


async def has_room_for_twin(key: str) -> bool:
    return key in _leases and await _leases[key].worker.has_room_for_twin()


async def close_worker(key: str) -> None:
    if (lease := _leases.pop(key, None)) is not None:
        lease.task.cancel()
        await asyncio.wait([lease.task])


def _is_news(record: logging.LogRecord) -> bool:
    """Dask would log a line for every batch."""
    return record.levelno > logging.INFO or record.args not in (("run_batch",), ("watch_worker",))
