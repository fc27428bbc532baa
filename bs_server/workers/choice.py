"""The handlers and the pool that a station's settings ask for."""

from bs_server.workers import machine
from bs_server.workers.interface import Workers
from bs_server.workers.loading import in_a_worker
from bs_server.workers.settings import WorkerSettings
from whittle_common.base.errors import InputError
from whittle_common.work.handlers import HANDLERS, Handler, load_handlers
from whittle_common.work.models import model_files, parts_of

_MOST_BY_DEFAULT = 8
_HANDLERS_BYTES = 10**9
"""A guess at a worker with --handlers, which has not been built yet."""
_RUNTIME_BYTES, _BYTES_PER_MODEL_BYTE = 200 * 10**6, 3


def handlers_of(settings: WorkerSettings) -> dict[str, Handler]:
    """By name. No model is opened here: the pool fills in what its workers have loaded."""
    handlers: dict[str, Handler] = {}
    if not settings.has_work and (settings.dask is not None or settings.gpus):
        flag = "--gpus" if settings.gpus else "--dask"
        raise InputError(f"{flag} runs handlers; give --handlers or --models too")
    if settings.handlers is not None:
        handlers = {name: HANDLERS[name] for name in load_handlers(settings.handlers)}
    if settings.models is not None:
        for name in model_files(settings.models):
            handlers[name] = Handler(name, in_a_worker, on_device=None, batch=1)
    return handlers


def workers_of(
    settings: WorkerSettings, servers: int, handlers: dict[str, Handler] | None = None
) -> Workers | None:
    """The pool keeps `handlers` up to date, so read that anew each time."""
    if not settings.has_work:
        return None
    if settings.dask is not None:
        from bs_server.workers.dask_pool import DaskPool

        return DaskPool(settings, servers, handlers)
    from bs_server.workers.local_pool import LocalPool

    return LocalPool(settings, servers, handlers)


def suitable_servers(settings: WorkerSettings) -> int | None:
    """M where none is given: a worker for each GPU, or else for each core as memory allows.

    None if the workers are not on this machine.
    """
    if not settings.has_work or settings.dask is not None:
        return None
    if settings.gpus:
        return len(settings.gpus)
    each_bytes = _RUNTIME_BYTES if settings.handlers is None else _HANDLERS_BYTES
    if settings.worker_memory_mb is not None:
        each_bytes = settings.worker_memory_mb * 10**6
    elif settings.models is not None:
        parts = [part for file in model_files(settings.models).values() for part in parts_of(file)]
        each_bytes += _BYTES_PER_MODEL_BYTE * sum(p.stat().st_size for p in parts if p.exists())
    # A new version is loaded beside the old, which takes one more worker's memory.
    room = machine.memory_bytes() // each_bytes - 1
    return max(1, min(machine.cores(), room, _MOST_BY_DEFAULT))
