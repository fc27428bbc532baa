"""The HTTP side of a server: /metrics, the live page and its data."""

import contextlib
import math
import time
from collections.abc import Iterator
from importlib.resources import files

import msgspec

from bs_server.monitoring.handlers import HandlerStats
from bs_server.monitoring.history import SAMPLE_S, History
from bs_server.monitoring.metrics import Metrics
from bs_server.monitoring.recent import Recent
from bs_server.rpc.running import RunningServer
from whittle_common.program.connection import Address
from whittle_common.program.exposition import Page, metrics_page, serving
from whittle_common.program.process import Alarm


@contextlib.contextmanager
def monitoring(listen: str, server: RunningServer) -> Iterator[Address]:
    """Serve them for as long as the block lasts."""
    station = server.station
    handlers = HandlerStats(station, server.workers)
    history, recent = History(station, time.monotonic()), Recent(station)

    def sample() -> None:
        now = time.monotonic()
        history.sample(now)
        handlers.sample(now)
        sampler.set(now + SAMPLE_S)

    def state(query: dict[str, str]) -> tuple[str, bytes]:
        shown = history.state(query.get("search", ""), time.monotonic()) | {
            "not_ready": server.readiness.cause and server.readiness.cause.text,
            "handlers": handlers.rows(),
            "user": recent.slots_of(query["user"]) if "user" in query else None,
        }
        # An infinite price becomes null, where `json` would write what no browser parses.
        return "application/json", msgspec.json.encode(shown, enc_hook=lambda value: value.item())

    pages = {
        "/": _asset("page.html", "text/html"),
        "/page.css": _asset("page.css", "text/css"),
        "/page.js": _asset("page.js", "text/javascript"),
        "/state.json": state,
        "/metrics": metrics_page(Metrics(server, handlers).registry),
    }
    sampler = Alarm(sample)
    with serving(listen, pages) as address:
        handlers.sample(time.monotonic())
        sampler.set(time.monotonic() + SAMPLE_S)
        try:
            yield address
        finally:
            sampler.set(math.inf)


def _asset(name: str, kind: str) -> Page:
    content = files(__package__).joinpath(name).read_bytes()
    return lambda _: (f"{kind}; charset=utf-8", content)
