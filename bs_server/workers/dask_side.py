"""What runs on a Dask worker: it keeps worker processes for a station, each under a key.

Handlers run in those, so nothing that they do can hang or kill Dask's own process. Faults are
returned and not raised, since Dask would log the arguments, which are users' data.
"""

import asyncio
import logging
from typing import Any

from bs_server.workers.pool import WorkerLost
from bs_server.workers.worker_process import WorkerProcess, worker_process
from whittle_common.base.errors import WhittleEdgeError
from whittle_common.work.batches import BatchResult, Job, Loss

WATCH_S = 2.0
LEASE_S = 20.0
"""A process whose station has not asked after it for so long is ended."""


class _Post:
    worker: WorkerProcess

    def __init__(self, key: str, module: str, set_up_s: float) -> None:
        self.ready: asyncio.Future[None] = asyncio.Future()
        self.result: asyncio.Future[BatchResult] = asyncio.Future()
        self.fault: Exception = _ENDED
        self.task = asyncio.create_task(self._keep(module, set_up_s))
        self._lease = asyncio.get_running_loop().call_later(LEASE_S, self.task.cancel)
        # Its fault stays a while, to be asked for.
        self.task.add_done_callback(
            lambda task: task.get_loop().call_later(LEASE_S, _posts.pop, key, None)
        )

    def renew(self) -> None:
        self._lease.cancel()
        self._lease = asyncio.get_running_loop().call_later(LEASE_S, self.task.cancel)

    async def _keep(self, module: str, set_up_s: float) -> None:
        try:
            async with worker_process(module, set_up_s) as self.worker:
                self.ready.set_result(None)
                while True:
                    self.result.set_result(await self.worker.result())
                    self.result = asyncio.Future()
        except (WhittleEdgeError, WorkerLost) as fault:
            self.fault = fault.with_traceback(None)
        except Exception as error:
            self.fault = WorkerLost(Loss.CRASHED, repr(error))


_ENDED = WorkerLost(Loss.CUT_OFF, "its Dask worker has ended it")
_posts: dict[str, _Post] = {}


async def open_post(key: str, module: str, set_up_s: float) -> None:
    logging.getLogger("distributed.worker").addFilter(_is_news)
    _posts[key] = _Post(key, module, set_up_s)


async def watch_post(key: str, known_ready: bool) -> bool | Exception:
    """Whether it is ready, or its fault: as soon as there is news, and otherwise after a while."""
    if (post := _posts.get(key)) is None:
        return _ENDED
    post.renew()
    news: list[asyncio.Future[None]] = [post.task] if known_ready else [post.task, post.ready]
    await asyncio.wait(news, timeout=WATCH_S, return_when=asyncio.FIRST_COMPLETED)
    return post.fault if post.task.done() else post.ready.done()


async def run_at_post(key: str, job: Job) -> BatchResult | Exception:
    if (post := _posts.get(key)) is None or post.task.done():
        return _ENDED
    result = post.result
    post.worker.begin(job)
    news: list[asyncio.Future[Any]] = [post.task, result]
    await asyncio.wait(news, return_when=asyncio.FIRST_COMPLETED)
    return result.result() if result.done() else post.fault


async def close_post(key: str) -> None:
    if (post := _posts.pop(key, None)) is not None:
        post.task.cancel()
        await asyncio.wait([post.task])


def _is_news(record: logging.LogRecord) -> bool:
    """Dask would log a line for every batch."""
    return record.levelno > logging.INFO or record.args not in (("run_at_post",), ("watch_post",))
