"""The load test of real work: stations, the link and the agents, each in real processes."""

import logging
import math
import os
import secrets
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from whittle_common.base.errors import InputError
from whittle_common.program.connection import Address
from whittle_common.program.process import allow_connections
from whittle_common.program.tls import TlsFiles
from whittle_edge.live.children import Children
from whittle_edge.live.load import scrape
from whittle_edge.sizing.generator import Agents, Connect, Generated, generate
from whittle_edge.sizing.radio_log import build_link
from whittle_edge.sizing.report import EdgeUse, Run
from whittle_edge.sizing.schedule import Offer, schedule
from whittle_edge.sizing.site_jobs import carry, serve
from whittle_edge.sizing.workload import LinkSettings, Workload, write_workload

log = logging.getLogger("whittle_edge.loadtest")

_DEVICES_PER_PROCESS = 300
_MOST_PROCESSES = 256
_NOTICE_S = 0.3
"""From telling the processes when to start until they do."""
_SET_UP_S = 300
"""For handlers to load their models, on top of the caller's patience."""
_HARMLESS_LAG = 0.1
"""Of the shortest deadline."""


def agents_for(server: str | None, name: str | None, tls: TlsFiles) -> Agents:
    """On a station that has devices of its own, ours must not ask for their names."""
    if server is None and tls:
        raise InputError("the TLS flags are for a given --server")
    if name is not None:
        return Agents((f"{name}-", ""), tls)
    return Agents(("", "" if server is None else f"-load-{secrets.token_hex(3)}"), tls)


def load(
    workload: Workload,
    *,
    server: str | None = None,
    connect: Connect | None = None,
    offers: Sequence[Offer] | None = None,
    processes: int | None = None,
    metrics: str | None = None,
    timeout: float = 30.0,
    progress: Callable[[int, int], None] | None = None,
) -> Run:
    """Offer the workload to stations of its own, or to those that `server` lists."""
    offers = schedule(workload) if offers is None else offers
    shares = _shares(offers, processes)
    given = [str(Address.parse(one, "--server")) for one in server.split(",")] if server else []
    _check(workload, given, metrics, timeout)
    link = None if workload.link == LinkSettings() else build_link(workload.link, workload.seed)

    with tempfile.TemporaryDirectory() as folder, Children() as children:
        stations = [] if given else _start_stations(children, workload, Path(folder))
        addresses = given or _gather(children, stations, "listening", timeout + _SET_UP_S)
        links = []
        if link is not None:
            links = [children.start("link", "the link", carry, workload, link, addresses)]
            (addresses,) = _gather(children, links, "listening", timeout + _SET_UP_S)
        orders = (connect or Agents(), addresses, timeout)
        generators = [
            children.start("agents", "a load generator", generate, workload, share, *orders)
            for share in shares
        ]
        _gather(children, generators, "ready", timeout + _SET_UP_S)
        start = time.monotonic() + _NOTICE_S
        for child in (*stations, *links, *generators):
            children.answer(child, start)
        meter = _ScrapedEdge(workload, metrics, start) if metrics else None

        def on_tick(at_s: float) -> None:
            if progress is not None:
                progress(int(min(at_s, workload.ends_s)), math.ceil(workload.ends_s))

        made: list[Generated] = _gather(children, generators, "done", 2 * timeout + 5, on_tick)
        for child in (*stations, *links):
            children.answer(child, None)
        uses = _gather(children, stations + links, "done", timeout + workload.ends_s)

    link_use, link_lags_ms = uses.pop() if links else (None, Counter())
    endings = [
        pair
        for share, generated in zip(shares, made, strict=True)
        for pair in zip(share, generated.endings, strict=True)
    ]
    if errors := [generated.first_error for generated in made if generated.first_error]:
        log.warning("some offers failed; the first: %s", errors[0])
    timing = _timing(workload, shares, made, link_lags_ms)
    if meter is not None:
        workload, uses = meter.result()
    endings.sort(key=lambda pair: pair[0])
    return Run(workload, endings, uses or None, link_use, timing, is_site_known=bool(uses))


def _check(workload: Workload, given: list[str], metrics: str | None, timeout: float) -> None:
    if not 0 < timeout < 1e9:
        raise InputError(f"--timeout must be a number of seconds above 0, not {timeout}")
    if not given:
        workload.require_sources()
    if metrics is not None and len(given) != 1:
        raise InputError("--metrics is for one given --server")
    if metrics is not None:
        Address.parse(metrics, "--metrics")
    if workload.slow_spell is not None and any(s.call_ms is None for s in workload.stages):
        raise InputError("[slow_spell] slows only emulated handlers; plan can slow a real one")
    devices = sum(kind.count for kind in workload.devices)
    # An agent has two connections to a station, and the link two sockets for each.
    allow_connections(4 * devices * len(given or workload.servers))


def _shares(offers: Sequence[Offer], processes: int | None) -> list[list[Offer]]:
    """Each process's offers."""
    names = list(dict.fromkeys(offer.device for offer in offers))
    if not names:
        raise InputError("no device makes an offer in this time; raise per_second or seconds")
    if processes is None:
        processes = min(math.ceil(len(names) / _DEVICES_PER_PROCESS), os.cpu_count() or 1)
    if not 1 <= processes <= (most := min(len(names), _MOST_PROCESSES)):
        raise InputError(f"processes must be from 1 to {most:,} here, not {processes}")
    place = {name: number % processes for number, name in enumerate(names)}
    return [[o for o in offers if place[o.device] == share] for share in range(processes)]


def _start_stations(children: Children, workload: Workload, folder: Path) -> list[int]:
    write_workload(workload, path := folder / "workload.toml")
    return [
        children.start("bs-server", "a station", serve, workload, str(path), servers)
        for servers in workload.servers
    ]


def _gather(
    children: Children,
    wanted: list[int],
    kind: str,
    patience_s: float,
    on_tick: Callable[[float], None] | None = None,
) -> list[Any]:
    """What each of these children tells under `kind`."""
    told: dict[int, Any] = {}
    while len(told) < len(wanted):
        event = children.next_event(patience_s, "the stations and their agents")
        if event.kind == kind:
            told[event.child] = event.value
        elif event.kind == "at" and on_tick is not None:
            on_tick(event.value)
    return [told[child] for child in wanted]


def _timing(
    workload: Workload, shares: list[list[Offer]], made: list[Generated], link_ms: Counter[int]
) -> dict[str, Any]:
    """How well the generators and the link kept time. Warns if they set the limit."""
    lags_ms = Counter(
        round(1000 * lag_s, 1)
        for share, generated in zip(shares, made, strict=True)
        for offer, lag_s in zip(share, generated.lags_s, strict=False)
        if offer.at_s >= workload.warm_up_s
    )
    lag_ms, link_lag_ms = _percentile_99(lags_ms), _percentile_99(link_ms)
    harmless_ms = _HARMLESS_LAG * min(kind.deadline_ms for kind in workload.devices if kind.count)
    if was_limit := max(lag_ms, link_lag_ms) > harmless_ms:
        log.warning(
            "the load generator was itself the limit: 1%% of offers were made %.0f ms late or "
            "more, and the link ran up to %.0f ms behind. The figures understate the edge; use "
            "more --processes, a quieter machine, or `plan`",
            lag_ms,
            link_lag_ms,
        )
    return {
        "was_the_limit": was_limit,
        "lag_p99_ms": lag_ms,
        "link_lag_p99_ms": link_lag_ms,
        "processes": len(made),
        "cpu_share": max(generated.cpu_share for generated in made),
    }


def _percentile_99(counts: Counter[Any]) -> float:
    left = 0.01 * counts.total()
    for value in sorted(counts, reverse=True):
        if (left := left - counts[value]) < 0:
            return float(value)
    return 0.0


class _ScrapedEdge(threading.Thread):
    """Reads the use of a station that is not ours from its metrics, as counting begins and ends."""

    def __init__(self, workload: Workload, metrics: str, start: float) -> None:
        super().__init__(daemon=True)
        self._workload, self._metrics, self._start = workload, metrics, start
        self._readings: list[dict[str, float]] = []
        self.start()

    def run(self) -> None:
        for at_s in (self._workload.warm_up_s, self._workload.ends_s):
            time.sleep(max(self._start + at_s - time.monotonic(), 0))
            scraped = scrape(self._metrics).items()
            self._readings.append({name.removeprefix("whittle_edge_"): n for name, n in scraped})

    def result(self) -> tuple[Workload, list[EdgeUse]]:
        """The workload with the station's true number of servers, and their use."""
        self.join()
        if not all("server_busy_seconds_total" in reading for reading in self._readings):
            return self._workload, []
        before, after = (
            EdgeUse(
                busy_s=reading["server_busy_seconds_total"],
                calls=int(reading.get("handler_batch_items_count", 0)),
                items=int(reading.get("handler_batch_items_sum", 0)),
            )
            for reading in self._readings
        )
        servers = max(int(self._readings[-1]["servers"]), 1)
        return self._workload.replace(servers=servers), [after.since(before)]
