"""The job of a child process that is a base station."""

import logging
import time
from dataclasses import dataclass

from bs_server.cell.settings import ServerSettings
from bs_server.cell.station import Tally
from whittle_common.model.scenario import Scenario
from whittle_common.program.process import run_loop
from whittle_common.program.tls import TlsFiles
from whittle_edge.live.children import Tell

_PROGRESS_S = 0.1


@dataclass(frozen=True)
class ServerReport:
    tally: Tally
    rss_mb: float
    """At the close of the last slot, with every agent still connected."""
    prices: list[float]
    """Of each slot that closed."""


def serve(tell: Tell, scenario: Scenario, settings: ServerSettings) -> ServerReport:
    """Tells "listening" with its address, then "slot" with its progress."""
    logging.disable(logging.WARNING)
    return run_loop(_serve(tell, scenario, settings))


async def _serve(tell: Tell, scenario: Scenario, settings: ServerSettings) -> ServerReport:
    import psutil

    from bs_server.server import base_station

    told_at = rss_mb = 0.0
    prices: list[float] = []

    def on_slot(*_: float) -> None:
        nonlocal told_at, rss_mb
        prices.append(station.auction.price)
        if station.over:
            rss_mb = psutil.Process().memory_info().rss / 1e6
        if station.over or time.monotonic() - told_at > _PROGRESS_S:
            told_at = time.monotonic()
            tell("slot", station.slot)

    async with base_station(scenario, settings, TlsFiles()) as server:
        station = server.station
        server.service.on_slot.append(on_slot)
        tell("listening", str(server.address))
        await server.service.ended
    return ServerReport(station.tally, rss_mb, prices)
