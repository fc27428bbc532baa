"""`user-agent --metrics`: a process's own view, which lasts through any station's absence."""

import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from user_agent.client import Client
from user_agent.dialing import Dialer
from user_agent.fleet import Fleet
from whittle_common.program.exposition import certificate_expiry
from whittle_common.protocol.summary import saving_rmse_mj

_PREFIX = "whittle_edge_agent_"


class AgentMetrics(Collector):
    """Totals are over all of the process's users. No label holds a user's name."""

    def __init__(self, fleet: Fleet, client: Client, dialer: Dialer) -> None:
        self._fleet, self._client, self._dialer = fleet, client, dialer
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)

    def collect(self) -> Iterator[Metric]:
        fleet, host, dialer = self._fleet, self._client.host, self._dialer
        (totals,) = fleet.counters([0, len(fleet.names)])
        counters = {
            "slots": (fleet.slot, "Slots worked, with a station or without."),
            "grants": (fleet.grants_used, "Grants used."),
            "late_reports": (host.late_user_slots, "Users whose report missed a slot's close."),
            "joins": (self._client.joins, "Times that every stream has been let into a cell."),
        }
        gauges = {
            "users": (len(fleet.names), "Users hosted."),
            "streams": (host.streams, "Streams that carry them."),
            "streams_connected": (len(host.joined), "Of those, the ones that are in a cell."),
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
            _PREFIX + "attending", "1 for the station that the agent is at.", labels=["station"]
        )
        for address in dialer.addresses:
            stations.add_metric([str(address)], bool(host.joined) and address == dialer.address)
        yield from (tasks, stations, certificate_expiry(dialer.keyring, time.time()))
