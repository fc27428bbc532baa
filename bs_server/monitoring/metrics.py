"""Prometheus metrics, read from the station when scraped. No label holds a user's name."""

import time
from collections.abc import Iterator

from prometheus_client import (
    CollectorRegistry,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from bs_server.cell.overload.pacer import Pacer
from bs_server.monitoring.handlers import HandlerStats
from bs_server.monitoring.work import WorkFigures
from bs_server.rpc.running import RunningServer
from bs_server.work.tally import Hold
from whittle_common.program.exposition import PREFIX, certificate_expiry, counter, gauge
from whittle_common.protocol.messages import Reason
from whittle_common.protocol.summary import saving_rmse_mj

_SLOT_BUCKETS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.075, 0.125, 0.25, 0.375, 0.75, 1.25, 2.5, 10)
_DECISION_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 1)
_WAIT_BUCKETS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics(Collector):
    """Everything in a station's /metrics. The manual's reference prints these help texts."""

    def __init__(self, server: RunningServer, handlers: HandlerStats) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._server, self._station, self._handlers = server, server.station, handlers
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        self._slot_duration = self._histogram(
            "slot_duration_seconds", "From the opening of a slot to its close.", _SLOT_BUCKETS
        )
        self._decision_duration = self._histogram(
            "decision_duration_seconds", "Time spent choosing a slot's grants.", _DECISION_BUCKETS
        )
        self._station.scheduler.tally.on_grant = self._histogram(
            "grant_wait_seconds", "From a standing bid to its grant.", _WAIT_BUCKETS
        ).observe
        server.service.on_slot.append(self._observe_slot)

    def collect(self) -> Iterator[Metric]:
        for part in (self._state, self._slots, self._outcomes, self._work, self._handlers.collect):
            yield from part()

    def _state(self) -> Iterator[Metric]:
        server, roster, auction = self._server, self._station.roster, self._station.auction
        is_ready, failed = server.readiness.is_ready, server.reload_failed
        yield gauge("ready", "0 while the station has no worker, or is stopping.", is_ready)
        yield gauge("agents_connected", "Users connected.", len(roster.holders))
        yield gauge("streams_connected", "Streams that carry the users.", len(roster.members))
        yield gauge("servers", "Edge servers, M.", auction.servers)
        yield gauge("config_reload_failed", "1 if SIGHUP found --config or --tokens wrong.", failed)
        yield certificate_expiry(server.access.certificates, time.time())
        rejected = {(reason,): auction.rejected[reason] for reason in Reason}
        yield counter("rejected", "Bids, calls and streams turned down.", rejected, ["reason"])
        text = "Inference requests answered. A gRPC status counts as its HTTP equivalent."
        yield counter("inference_requests", text, server.inference_answers, ["status", "transport"])

    def _slots(self) -> Iterator[Metric]:
        station = self._station
        tally, auction, clock = station.tally, station.auction, station.clock
        stretched, is_overloaded, needed_s = 0, False, None
        if isinstance(clock, Pacer):
            stretched, is_overloaded = clock.stretched_slots, clock.is_confirmed
            needed_s = clock.needed_s
        yield counter("slots", "Slots closed.", tally.slots)
        yield counter("skipped_slots", "Slots that passed during a stall.", tally.skipped_slots)
        yield counter("stretched_slots", "Slots held open past the pace.", stretched)
        yield counter("user_slots", "Users connected, summed over the slots.", tally.user_slots)
        yield counter("late_reports", "Users that missed a slot's close.", tally.late_user_slots)
        yield counter("grants", "Grants given, for a slot or to a standing bid.", station.grants)
        yield counter("capped_bids", "Bids set aside by --max-share.", auction.capped)
        yield gauge("overloaded", "1 while the cell cannot keep its pace.", is_overloaded)
        yield gauge("pace_seconds", "--pace; 0 on the virtual clock.", clock.pace_s or 0)
        text = "Under overload, the length that nine slots in ten stay within; else 0."
        yield gauge("needed_pace_seconds", text, needed_s or 0)
        in_use = tally.last_in_use / max(auction.servers, 1)
        yield gauge("server_utilisation_ratio", "Share of servers in use in the last slot.", in_use)
        yield gauge("clearing_price", "The last slot's price, in the bids' unit.", auction.price)

    def _outcomes(self) -> Iterator[Metric]:
        totals = self._station.roster.totals()
        outcomes = {("completed",): totals.completed, ("missed",): totals.missed}
        yield counter("tasks", "Tasks ended, as the agents report them.", outcomes, ["outcome"])
        # Penalties and deep fades subtract, so these two totals cannot be counters.
        text = "Savings in mJ less penalties, in total. It can fall: use deriv, not rate."
        yield gauge("reward", text, totals.reward)
        text = "Energy saved, in total. It can fall: use deriv, not rate."
        yield gauge("energy_saved_joules", text, totals.energy_saved_mj / 1000)
        yield gauge("saving_rmse_joules", "The learners' RMS error.", saving_rmse_mj(totals) / 1000)

    def _work(self) -> Iterator[Metric]:
        scheduler, workers = self._station.scheduler, self._server.workers
        work, tally = WorkFigures.of(scheduler, time.monotonic()), scheduler.tally
        yield gauge("servers_ready", "Servers whose worker is alive and set up.", work.ready)
        yield gauge("servers_busy", "Servers that are running a call.", work.running)
        yield counter("server_busy_seconds", "Time that servers have spent on calls.", work.busy_s)
        yield gauge("longest_batch_seconds", "The age of the oldest running call.", work.longest_s)
        yield gauge(
            "batches_waiting", "Grants whose items have arrived and wait for a call.", work.waiting
        )
        endings = {("done",): work.done, ("failed",): work.failed, ("expired",): work.expired}
        yield counter("batches", "Grants of real work that have ended.", endings, ["outcome"])
        yield counter("handler_timeouts", "Grants lost to --handler-timeout.", work.timed_out)
        holds = {(why,): tally.holds[why] for why in Hold}
        yield counter(
            "work_held", "Times that work was turned away or held back.", holds, ["reason"]
        )
        yield gauge("work_memory_bytes", "Items and results held now.", tally.memory_bytes)
        replaced, failed = (workers.replaced, workers.reload_failed) if workers else (0, False)
        yield counter("workers_replaced", "Workers lost to a crash or a time-out.", replaced)
        yield gauge("handler_reload_failed", "1 if a new version did not load.", failed)

    def _observe_slot(self, lasted_s: float, deciding_s: float) -> None:
        self._slot_duration.observe(lasted_s)
        self._decision_duration.observe(deciding_s)

    def _histogram(self, name: str, text: str, buckets: tuple[float, ...]) -> Histogram:
        return Histogram(PREFIX + name, text, buckets=buckets, registry=self.registry)
