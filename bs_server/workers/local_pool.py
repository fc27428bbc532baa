"""Edge workers on this machine: a process for each server."""

import os
from contextlib import AbstractAsyncContextManager

from bs_server.workers.pool import Pool, Worker, log
from bs_server.workers.worker_process import worker_process
from whittle_common.base.errors import InputError

MOST_LOCAL_WORKERS = 256


class LocalPool(Pool):
    def __init__(self, module: str, servers: int, timeout_s: float) -> None:
        super().__init__(module, _checked(servers), timeout_s)

    async def start(self) -> None:
        # The default M suits modelled users, and that many copies of a model would fill memory.
        if self._servers > 2 * (cores := os.cpu_count() or 1):
            text = "starting %d workers on %d cores, each with every handler; see --servers"
            log.warning(text, self._servers, cores)
        await super().start()

    def resize(self, servers: int) -> None:
        super().resize(_checked(servers))

    def _worker(self) -> AbstractAsyncContextManager[Worker]:
        return worker_process(self._module, self._set_up_s)


def _checked(servers: int) -> int:
    if servers > MOST_LOCAL_WORKERS:
        raise InputError(
            f"--handlers starts a process per server, at most {MOST_LOCAL_WORKERS}; "
            "lower --servers, or use --dask"
        )
    return servers
