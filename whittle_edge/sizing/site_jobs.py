"""The jobs of a load test's other processes: its stations and its link.

Each tells "listening", hears when offers start, and returns what it did while they were counted.
"""

import asyncio
import logging
import os
import time
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

from bs_server.cell.settings import ServerSettings
from whittle_common.model.scenario import Scenario
from whittle_common.program.process import allow_connections, run_loop
from whittle_common.program.tls import TlsFiles
from whittle_edge.live.children import Tell
from whittle_edge.sizing.link import SharedLink
from whittle_edge.sizing.report import EdgeUse, LinkUse
from whittle_edge.sizing.workload import Workload

_Reading = TypeVar("_Reading")
_LOOPBACK = "127.0.0.1:0"
_LONG_BEFORE_S = 1e6


def serve(tell: Tell, workload: Workload, path: str, servers: int) -> EdgeUse:
    """A station. Its workers read the workload from `path`."""
    from bs_server.server import base_station

    logging.disable(logging.WARNING)
    os.environ["WHITTLE_EDGE_WORKLOAD"] = path
    scenario = Scenario(servers=servers, policy=workload.policy)
    has_module = workload.handlers is not None or any(stage.call_ms for stage in workload.stages)
    handlers = f"{__package__}.handlers" if has_module else None
    settings = ServerSettings(listen=_LOOPBACK, handlers=handlers, models=workload.models)
    if workload.weights is not None:
        settings = settings.replace(weights=workload.weights)

    async def run() -> EdgeUse:
        async with base_station(scenario, settings, TlsFiles()) as server:
            tell("listening", str(server.address))
            start, tally = await asyncio.to_thread(tell.hear), server.station.scheduler.tally
            before, after = await _readings(workload, start, lambda: EdgeUse.of(tally))
            await asyncio.to_thread(tell.hear)
        return after.since(before)

    return run_loop(run())


def carry(
    tell: Tell, workload: Workload, link: SharedLink, stations: list[str]
) -> tuple[LinkUse, Counter[int]]:
    """The link, with an address for each station. Also returns the proxy's lags."""
    from whittle_edge.sizing.proxy import Proxy

    logging.disable(logging.WARNING)
    allow_connections(0)

    async def run() -> tuple[LinkUse, Counter[int]]:
        async with Proxy(link) as proxy:
            # As on virtual time, outages and a log begin with the first offer.
            proxy.origin += _LONG_BEFORE_S
            tell("listening", [await proxy.route(_LOOPBACK, to) for to in stations])
            start = proxy.origin = await asyncio.to_thread(tell.hear)
            before, after = await _readings(
                workload, start, lambda: (LinkUse.of(link), proxy.lags_ms.copy())
            )
            await asyncio.to_thread(tell.hear)
        return after[0].since(before[0]), after[1] - before[1]

    return run_loop(run())


async def _readings(
    workload: Workload, start: float, read: Callable[[], _Reading]
) -> tuple[_Reading, _Reading]:
    await asyncio.sleep(start + workload.warm_up_s - time.monotonic())
    before = read()
    await asyncio.sleep(start + workload.ends_s - time.monotonic())
    return before, read()
