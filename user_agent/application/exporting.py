"""Agents' figures in a Prometheus registry, read when it is scraped."""

import weakref
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from user_agent.application.figures import AgentStats, Figures

_PREFIX = "whittle_edge_agent_"


class _Agents(Collector):
    """All the agents of one registry, since it takes each name only once."""

    def __init__(self) -> None:
        self.by_id: dict[str, tuple[Callable[[], AgentStats], Figures]] = {}

    def collect(self) -> Iterator[Metric]:
        connected = GaugeMetricFamily(
            _PREFIX + "connected", "1 if the edge is within reach.", labels=["agent"]
        )
        open_now = GaugeMetricFamily(
            _PREFIX + "open_submissions", "Submissions not yet ended.", labels=["agent"]
        )
        ended = CounterMetricFamily(
            _PREFIX + "submissions", "Submissions ended.", labels=["agent", "outcome"]
        )
        results = CounterMetricFamily(
            _PREFIX + "results", "Items finished, by where.", labels=["agent", "source"]
        )
        misses = CounterMetricFamily(
            _PREFIX + "misses", "Submissions that missed, by cause.", labels=["agent", "cause"]
        )
        dropped = CounterMetricFamily(
            _PREFIX + "dropped_frames", "Frames that map dropped.", labels=["agent"]
        )
        latency = HistogramMetricFamily(
            _PREFIX + "latency_seconds", "Of submissions finished whole.", labels=["agent"]
        )
        for name, (read, figures) in list(self.by_id.items()):
            stats = read()
            connected.add_metric([name], stats.connected)
            open_now.add_metric([name], stats.open)
            for outcome in ("on_time", "missed", "failed"):
                ended.add_metric([name, outcome], figures.counts[outcome])
            for source in ("edge", "device"):
                results.add_metric([name, source], figures.counts[source])
            for cause, count in list(figures.misses.items()):
                misses.add_metric([name, cause], count)
            dropped.add_metric([name], stats.dropped)
            buckets = [(floatToGoString(top), count) for top, count in figures.latencies_up_to()]  # type: ignore[no-untyped-call]
            latency.add_metric([name], buckets, figures.latency_sum_s)
        yield from (connected, open_now, ended, results, misses, dropped, latency)


_COLLECTORS: weakref.WeakKeyDictionary[CollectorRegistry, _Agents] = weakref.WeakKeyDictionary()


def export(
    registry: CollectorRegistry, name: str, read: Callable[[], AgentStats], figures: Figures
) -> None:
    """A later agent of the same name takes an earlier one's place."""
    if registry not in _COLLECTORS:
        _COLLECTORS[registry] = _Agents()
        registry.register(_COLLECTORS[registry])
    _COLLECTORS[registry].by_id[name] = (read, figures)
