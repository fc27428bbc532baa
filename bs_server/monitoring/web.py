"""The HTTP side of a server: /metrics, the live page and its data."""

import contextlib
import json
import math
import time
from collections.abc import Iterator
from importlib.resources import files
from typing import TYPE_CHECKING

from bs_server.monitoring.history import SAMPLE_S, History
from bs_server.monitoring.metrics import Metrics
from bs_server.monitoring.recent import Recent
from whittle_common.program.connection import Address
from whittle_common.program.exposition import Page, metrics_page, serving
from whittle_common.program.process import Alarm

if TYPE_CHECKING:
    from bs_server.server import RunningServer


@contextlib.contextmanager
def monitoring(listen: str, server: "RunningServer") -> Iterator[Address]:
    station, service, certificates = server.station, server.service, server.access.certificates
    metrics, history = Metrics(station, certificates), History(station, time.monotonic())
    recent = Recent(station)
    metrics.config_is_stale = lambda: server.reload_failed
    service.on_slot.append(metrics.observe_slot)

    def sample() -> None:
        history.sample(time.monotonic())
        sampler.set(time.monotonic() + SAMPLE_S)

    def state(query: dict[str, str]) -> tuple[str, bytes]:
        shown = history.state(query.get("search", ""), time.monotonic())
        shown["user"] = recent.story(query["user"]) if "user" in query else None
        return "application/json", json.dumps(shown).encode()

    pages = {
        "/": _asset("page.html", "text/html"),
        "/page.css": _asset("page.css", "text/css"),
        "/page.js": _asset("page.js", "text/javascript"),
        "/state.json": state,
        "/metrics": metrics_page(metrics.registry),
    }
    sampler = Alarm(sample)
    with serving(listen, pages) as address:
        sampler.set(time.monotonic() + SAMPLE_S)
        try:
            yield address
        finally:
            sampler.set(math.inf)


def _asset(name: str, kind: str) -> Page:
    content = files(__package__).joinpath(name).read_bytes()
    return lambda _: (f"{kind}; charset=utf-8", content)
