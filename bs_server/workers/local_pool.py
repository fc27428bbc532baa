"""Edge workers on this machine: a process for each server."""

import dataclasses
from contextlib import AbstractAsyncContextManager

from bs_server.workers import machine
from bs_server.workers.interface import Worker
from bs_server.workers.loading import WorkerSpec
from bs_server.workers.pool import Pool, log
from bs_server.workers.worker_process import worker_process
from whittle_common.base.errors import InputError

MOST_LOCAL_WORKERS = 256


class LocalPool(Pool):
    """Its workers are children of the station's own process."""

    async def start(self) -> None:
        if _checked(self._size) > 2 * (cores := machine.cores()):
            text = "starting %d workers on %d cores, each with every handler; see --servers"
            log.warning(text, self._size, cores)
        await super().start()

    def resize(self, servers: int) -> None:
        super().resize(_checked(servers))

    def _worker(self, spec: WorkerSpec) -> AbstractAsyncContextManager[Worker]:
        gpus = self._settings.gpus
        gpu = str(gpus[spec.index % len(gpus)]) if gpus else None
        threads = max(1, machine.cores() // max(1, self._size))
        return worker_process(dataclasses.replace(spec, gpu=gpu, threads=threads))


def _checked(servers: int) -> int:
    if servers > MOST_LOCAL_WORKERS:
        raise InputError(
            f"each server is a process, and one machine takes at most {MOST_LOCAL_WORKERS}; "
            "lower --servers, or use --dask"
        )
    return servers
