"""The load test: many agents against a server, timed as the agents see it."""

import logging
import secrets
from typing import Any
from urllib.request import ProxyHandler, build_opener

import numpy as np

from bs_server.cell.settings import ServerSettings
from whittle_common.base.errors import InputError, RunError
from whittle_common.model.scenario import DEFAULT_USERS, Scenario
from whittle_common.model.world import numbered_names
from whittle_common.program.connection import Address
from whittle_common.program.tls import TlsFiles
from whittle_common.readers.loading import load_world
from whittle_edge.live.agent_job import AgentOrders
from whittle_edge.live.cells import run_cells
from whittle_edge.simulation.simulator import Progress

log = logging.getLogger("whittle_edge.loadtest")

_DEFAULT_SLOTS = 100


def loadtest(
    scenario: Scenario,
    *,
    per_stream: int = 1,
    processes: int = 1,
    server: str | None = None,
    name: str | None = None,
    pace: float | None = None,
    metrics: str | None = None,
    timeout: float = 30.0,
    tls: TlsFiles | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Time `scenario.slots` slots. Timing starts when a slot ends with everybody joined."""
    slots = scenario.slots or _DEFAULT_SLOTS
    own = ServerSettings(listen="127.0.0.1:0", pace=pace, timeout=timeout)
    if server is None and tls:
        raise InputError("the TLS flags are for a given --server")
    if server is not None and pace is not None:
        raise InputError("a given --server has its own pace; drop --pace")
    # On a server that has users of its own, ours must not ask for their names.
    prefix = name or ("user" if server is None else f"load-{secrets.token_hex(3)}")
    names = numbered_names(prefix, scenario.users or DEFAULT_USERS)
    world = load_world(scenario.replace(slots=slots + 1), names)
    patience_s = own.timeout + (own.pace or 0)
    leave_after = None if server is None else slots
    orders = AgentOrders(
        server or "", per_stream, patience_s, False, tls or TlsFiles(), leave_after
    )
    reports = run_cells(
        world, orders, processes, None if server else own.replace(metrics=metrics), progress
    )

    lengths_s = [np.diff(report.slot_ends) for _, report in reports.agents]
    if not all(map(len, lengths_s)):
        raise RunError("the server's run ended before a whole slot could be timed")
    p50_ms, p99_ms = 1000 * np.percentile(np.concatenate(lengths_s), (50, 99))
    if server is None:
        late, rss_mb = reports.servers[0].tally.late_user_slots, reports.servers[0].rss_mb
    else:
        late = sum(report.late_user_slots for _, report in reports.agents)
    return {
        "users": len(world.devices),
        "slots": min(map(len, lengths_s)),
        "slots_per_second": float(1 / max(map(np.mean, lengths_s))),
        "slot_p50_ms": float(p50_ms),
        "slot_p99_ms": float(p99_ms),
        "late_reports": late,
        "server_rss_mb": rss_mb if server is None else metrics and _scraped_rss_mb(metrics),
    }


def _scraped_rss_mb(metrics: str) -> float | None:
    size = scrape(metrics).get("process_resident_memory_bytes")
    return None if size is None else size / 1e6


def scrape(metrics: str) -> dict[str, float]:
    """Each metric, summed over its labels. Nothing, with a warning, if they cannot be read."""
    from prometheus_client.parser import text_string_to_metric_families

    url = f"http://{Address.parse(metrics, '--metrics')}/metrics"
    try:
        with build_opener(ProxyHandler({})).open(url, timeout=5) as response:
            families = list(text_string_to_metric_families(response.read().decode()))
    except (OSError, ValueError) as error:
        log.warning("could not read the server's metrics from %s: %s", url, error)
        return {}
    sums: dict[str, float] = {}
    for sample in (sample for family in families for sample in family.samples):
        sums[sample.name] = sums.get(sample.name, 0) + sample.value
    return sums
