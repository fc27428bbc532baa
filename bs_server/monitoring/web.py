"""The HTTP side of a server: /metrics, the live page and its data."""

import contextlib
import json
import math
import time
from collections.abc import Iterator
from importlib.resources import files

from bs_server.cell.station import Station
from bs_server.monitoring.history import SAMPLE_S, History
from bs_server.monitoring.metrics import Metrics
from bs_server.monitoring.recent import Recent
from bs_server.rpc.service import Service
from whittle_common.program.connection import Address
from whittle_common.program.exposition import Page, metrics_page, serving
from whittle_common.program.keyring import Keyring
from whittle_common.program.process import Alarm


@contextlib.contextmanager
def monitoring(
    listen: str, station: Station, service: Service, keyring: Keyring
) -> Iterator[Address]:
    metrics, history = Metrics(station, keyring), History(station, time.monotonic())
    recent = Recent(station)
    metrics.config_is_stale = lambda: service.change_failed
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
