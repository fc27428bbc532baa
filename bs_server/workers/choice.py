"""The handlers and the pool that a station's settings ask for."""

from collections.abc import Mapping

from bs_server.workers.interface import Workers
from bs_server.workers.settings import WorkerSettings
from whittle_common.base.errors import InputError
from whittle_common.work.handlers import HANDLERS, Handler, load_handlers


def handlers_of(settings: WorkerSettings) -> Mapping[str, Handler]:
    """By name. The station reads the mapping anew each time, so it may change."""
    if settings.handlers is None:
        if settings.dask is not None:
            raise InputError("--dask runs handlers; give --handlers too")
        return {}
    load_handlers(settings.handlers)
    return HANDLERS


def workers_of(settings: WorkerSettings, servers: int) -> Workers | None:
    if settings.handlers is None:
        return None
    if settings.dask is not None:
        from bs_server.workers.dask_pool import DaskPool

        return DaskPool(settings.handlers, servers, settings.handler_timeout, settings.dask)
    from bs_server.workers.local_pool import LocalPool

    return LocalPool(settings.handlers, servers, settings.handler_timeout)
