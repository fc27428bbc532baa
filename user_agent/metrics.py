"""`user-agent --metrics`: a process's own view, which lasts through any station's absence."""

import math
import time
from collections.abc import Collection, Iterator, Sequence

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from user_agent.connection.client import Client
from user_agent.connection.dialing import Dialer
from user_agent.fleet.fleet import Fleet
from whittle_common.program.exposition import certificate_expiry
from whittle_common.protocol.messages import Counters
from whittle_common.protocol.summary import saving_rmse_mj

_PREFIX = "whittle_edge_agent_"


class AgentMetrics(Collector):
    """Totals are over all of the process's users. No label holds a user's name."""

    def __init__(
        self, fleets: Sequence[Fleet], clients: Collection[Client], dialer: Dialer
    ) -> None:
        """Users that roam are a fleet each, and their `clients` come and go."""
        self._fleets, self._clients, self._dialer = fleets, clients, dialer
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def collect(self) -> Iterator[Metric]:
        fleets, clients, dialer = self._fleets, list(self._clients), self._dialer
        sessions = [client.session for client in clients]
        parts = (fleet.counters([0, len(fleet.names)])[0] for fleet in fleets)
        totals = Counters(*map(math.fsum, zip(*parts, strict=True)))
        late = sum(session.late_user_slots for session in sessions)
        connected = sum(len(session.joined) for session in sessions)
        counters = {
            "slots": (
                max(fleet.slot for fleet in fleets),
                "Slots worked, with a station or without.",
            ),
            "grants": (sum(fleet.grants_used for fleet in fleets), "Grants used."),
            "late_reports": (late, "Users whose report missed a slot's close."),
            "joins": (
                sum(client.joins for client in clients),
                "Times that all streams, or one that roams, got in.",
            ),
        }
        gauges = {
            "users": (sum(len(fleet.names) for fleet in fleets), "Users hosted."),
            "streams": (sum(session.streams for session in sessions), "Streams that carry them."),
            "streams_connected": (connected, "Of those, the ones that are in a cell."),
            "reward": (totals.reward, "Savings in mJ less penalties, in total, undiscounted."),
            "energy_saved_joules": (totals.energy_saved_mj / 1000, "Energy saved, in total."),
            "saving_rmse_joules": (saving_rmse_mj(totals) / 1000, "The learner's RMS error."),
        }
        for name, (value, text) in counters.items():
            yield CounterMetricFamily(_PREFIX + name, text, value)
        for name, (level, text) in gauges.items():
            yield GaugeMetricFamily(_PREFIX + name, text, level)
        tasks = CounterMetricFamily(_PREFIX + "tasks", "Tasks ended.", labels=["outcome"])
        tasks.add_metric(["completed"], totals.completed)
        tasks.add_metric(["missed"], totals.missed)
        stations = GaugeMetricFamily(
            _PREFIX + "attending", "1 for a station that the agent is at.", labels=["station"]
        )
        attended = {client.address for client in clients if client.session.joined}
        for address in dialer.addresses:
            stations.add_metric([str(address)], address in attended)
        yield from (tasks, stations, certificate_expiry(dialer.certificates, time.time()))
