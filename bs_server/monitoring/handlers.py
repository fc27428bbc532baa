"""Real work by handler, for the metrics and the live page alike.

Labels stay bounded: a handler's name comes from the operator, never from a device, and only its
latest versions are kept.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from prometheus_client import Histogram
from prometheus_client.core import Metric

from bs_server.cell.station import Station
from bs_server.work.tally import CallRecord, HandlerTally
from bs_server.workers.interface import Workers
from whittle_common.base.arrays import Floats
from whittle_common.program.exposition import PREFIX, counter, gauge
from whittle_common.work.batches import Loss

_VERSIONS_KEPT = 4
_RECENT_SAMPLES = 10
_CAUSES = ("no_grant", "late", "error", *map(str, Loss))
_ITEM_BUCKETS = (1, 2, 4, 8, 16, 32, 64, 256, 1024)
_TIME_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 30)


class _Calls:
    """Of one handler."""

    def __init__(self, histograms: list[Histogram]) -> None:
        self._items, self._queued, self._ran = histograms
        self.by_version: dict[str, int] = {}
        self._calls = self._item_count = self._parts = 0
        self._queued_s = self._ran_s = 0.0
        self._samples: deque[Floats] = deque(maxlen=_RECENT_SAMPLES + 1)

    def add(self, call: CallRecord) -> None:
        # Taken out and put back, so that the version that has been idle longest comes first.
        self.by_version[call.version] = self.by_version.pop(call.version, 0) + 1
        if len(self.by_version) > _VERSIONS_KEPT:
            del self.by_version[next(iter(self.by_version))]
        self._items.observe(call.items)
        self._ran.observe(call.run_s)
        for queued_s in call.queued_s:
            self._queued.observe(queued_s)
        self._calls += 1
        self._item_count += call.items
        self._parts += len(call.queued_s)
        self._queued_s += sum(call.queued_s)
        self._ran_s += call.run_s

    def sample(self, now: float) -> None:
        totals = (now, self._calls, self._item_count, self._parts, self._queued_s, self._ran_s)
        self._samples.append(np.array(totals))

    def recent(self) -> dict[str, float | None]:
        """Means over the last samples; None with no call among them."""
        gain = self._samples[-1] - self._samples[0] if self._samples else np.zeros(6)
        span_s, calls, items, parts, queued_s, ran_s = gain.tolist()
        return {
            "calls_per_s": calls / span_s if span_s else None,
            "batch_items": items / calls if calls else None,
            "queue_ms": 1000 * queued_s / parts if parts else None,
            "run_ms": 1000 * ran_s / calls if calls else None,
        }


class HandlerStats:
    """Hears of each call that ends. Call `sample` once a second."""

    def __init__(self, station: Station, workers: Workers | None) -> None:
        self._station, self._workers = station, workers
        self._histograms = [
            Histogram(PREFIX + name, text, ["handler"], buckets=buckets, registry=None)
            for name, text, buckets in (
                ("handler_batch_items", "Items in one call of a handler.", _ITEM_BUCKETS),
                ("handler_queue_seconds", "From work's arrival to its call.", _TIME_BUCKETS),
                ("handler_run_seconds", "From the start of a call to its end.", _TIME_BUCKETS),
            )
        ]
        self._calls: dict[str, _Calls] = {}
        station.scheduler.tally.on_call = lambda call: self._calls_of(call.handler).add(call)

    def sample(self, now: float) -> None:
        for _, calls, _ in self._handlers():
            calls.sample(now)

    def rows(self) -> list[dict[str, Any]]:
        """For the live page."""
        versions = self._versions()
        return [
            {
                "name": name,
                "versions": sorted(version for handler, version in versions if handler == name),
                "calls": tally.calls,
                "misses": dict(tally.misses.most_common()),
                "starved": tally.is_starved,
                **calls.recent(),
            }
            for name, calls, tally in self._handlers()
        ]

    def collect(self) -> Iterator[Metric]:
        handlers = list(self._handlers())
        for histogram in self._histograms:
            yield from histogram.collect()
        yield counter(
            "handler_calls",
            "Calls of a handler that have ended. One that lost its worker has no version.",
            {(name, v): n for name, calls, _ in handlers for v, n in calls.by_version.items()},
            labels=("handler", "version"),
        )
        yield counter(
            "handler_misses",
            "Work that got no result in time from the station.",
            {(name, c): tally.misses[c] for name, _, tally in handlers for c in _CAUSES},
            labels=("handler", "cause"),
        )
        yield gauge(
            "handler_starved",
            "1 while most of a handler's work is passed over for other handlers'.",
            {(name,): tally.is_starved for name, _, tally in handlers},
            labels=("handler",),
        )
        yield gauge(
            "handler_workers",
            "Workers that serve this version of a handler or model.",
            self._versions(),
            labels=("handler", "version"),
        )

    def _handlers(self) -> Iterator[tuple[str, _Calls, HandlerTally]]:
        by_handler = self._station.scheduler.tally.by_handler
        for name in sorted(self._station.handlers):
            yield name, self._calls_of(name), by_handler[name]

    def _calls_of(self, name: str) -> _Calls:
        if name not in self._calls:
            self._calls[name] = _Calls([histogram.labels(name) for histogram in self._histograms])
        return self._calls[name]

    def _versions(self) -> dict[tuple[str, str], int]:
        return {} if self._workers is None else self._workers.versions()
