"""Prometheus metrics, read from the station when scraped. No label holds a user's name."""

import time
from collections.abc import Callable, Iterator, Mapping

from prometheus_client import (
    CollectorRegistry,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bs_server.cell.overload.pacer import Pacer
from bs_server.cell.station import Station
from bs_server.monitoring.work import WorkFigures
from whittle_common.program.certificates import CertificateStore
from whittle_common.program.exposition import certificate_expiry
from whittle_common.protocol.messages import Reason
from whittle_common.protocol.summary import saving_rmse_mj

_PREFIX = "whittle_edge_"
_SLOT_BUCKETS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.075, 0.125, 0.25, 0.375, 0.75, 1.25, 2.5, 10)
_DECISION_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 1)
_WAIT_BUCKETS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics(Collector):
    def __init__(self, station: Station, certificates: CertificateStore | None = None) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._station, self._certificates = station, certificates
        self.config_is_stale: Callable[[], bool] = lambda: False
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self._slot_duration = self._histogram(
            "slot_duration_seconds", "From the opening of a slot to its close.", _SLOT_BUCKETS
        )
        self._decision_duration = self._histogram(
            "decision_duration_seconds", "Time spent choosing a slot's grants.", _DECISION_BUCKETS
        )
        station.scheduler.tally.on_grant = self._histogram(
            "grant_wait_seconds",
            "From a standing bid's wish for a grant to the grant.",
            _WAIT_BUCKETS,
        ).observe

    def observe_slot(self, lasted_s: float, deciding_s: float) -> None:
        self._slot_duration.observe(lasted_s)
        self._decision_duration.observe(deciding_s)

    def collect(self) -> Iterator[Metric]:
        station = self._station
        tally, auction, totals = station.tally, station.auction, station.roster.totals()
        work = WorkFigures.of(station.scheduler, time.monotonic())
        pacer = station.clock if isinstance(station.clock, Pacer) else None
        counters = {
            "slots": (tally.slots, "Slots closed."),
            "skipped_slots": (tally.skipped_slots, "Slots that passed while the server stalled."),
            "stretched_slots": (pacer.stretched_slots if pacer else 0, "Slots held open longer."),
            "grants": (station.grants, "Grants given, for a slot or for a batch."),
            "user_slots": (tally.user_slots, "Users connected, summed over the slots closed."),
            "late_reports": (tally.late_user_slots, "Users whose report missed a slot's close."),
            "capped_bids": (auction.capped, "Bids set aside by --max-share."),
            "server_busy_seconds": (work.busy_s, "Time that servers have spent on real work."),
            "handler_timeouts": (work.timed_out, "Batches ended by --handler-timeout."),
        }
        gauges = {
            "overloaded": (bool(pacer and pacer.is_confirmed), "1 while the pace cannot be kept."),
            "pace_seconds": (station.clock.pace_s or 0, "--pace; 0 on the virtual clock."),
            "needed_pace_seconds": ((pacer and pacer.needed_s) or 0, "What overload calls for."),
            "config_reload_failed": (self.config_is_stale(), "1 if the last SIGHUP was refused."),
            "agents_connected": (len(station.roster.holders), "Users connected."),
            "streams_connected": (len(station.roster.members), "Streams that carry them."),
            "servers": (auction.servers, "Edge servers, M."),
            "servers_busy": (work.running, "Servers running a batch of real work."),
            "servers_ready": (work.ready, "Servers whose worker is alive and set up."),
            "batches_waiting": (work.waiting, "Batches that are granted, and not begun."),
            "longest_batch_seconds": (work.longest_s, "The age of the oldest running batch."),
            "server_utilisation_ratio": (
                tally.last_in_use / max(auction.servers, 1),
                "Share in use in the last slot.",
            ),
            "clearing_price": (auction.price, "The last slot's price, in the policy's bids."),
            # Penalties and deep fades subtract, so these two totals cannot be counters.
            "reward": (totals.reward, "Savings in mJ less penalties, in total, undiscounted."),
            "energy_saved_joules": (totals.energy_saved_mj / 1000, "Energy saved, in total."),
            "saving_rmse_joules": (saving_rmse_mj(totals) / 1000, "The learners' RMS error."),
        }
        for name, (value, text) in counters.items():
            yield CounterMetricFamily(_PREFIX + name, text, value)
        for name, (level, text) in gauges.items():
            yield GaugeMetricFamily(_PREFIX + name, text, level)
        outcomes = {"completed": totals.completed, "missed": totals.missed}
        yield _labelled("tasks", "Tasks ended.", "outcome", outcomes)
        batches = {"done": work.done, "failed": work.failed, "expired": work.expired}
        yield _labelled("batches", "Batches of real work ended.", "outcome", batches)
        rejected = {reason.value: auction.rejected[reason] for reason in Reason}
        yield _labelled("rejected", "Bids, batches and streams turned down.", "reason", rejected)
        yield certificate_expiry(self._certificates, time.time())

    def _histogram(self, name: str, text: str, buckets: tuple[float, ...]) -> Histogram:
        return Histogram(_PREFIX + name, text, buckets=buckets, registry=self.registry)


def _labelled(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily(_PREFIX + name, text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
