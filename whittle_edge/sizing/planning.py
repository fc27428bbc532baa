"""Plays a workload of emulated handlers on virtual time."""

import functools
from collections.abc import Mapping, Sequence

from whittle_common.base.errors import InputError
from whittle_common.policies.registry import traits_of
from whittle_common.program.heap import rare_collections
from whittle_common.work import values
from whittle_common.work.batches import BatchResult, Job
from whittle_common.work.handlers import Handler
from whittle_edge.sizing.emulation import Cost, call_s, emulated_handlers, make_item
from whittle_edge.sizing.radio_log import build_link
from whittle_edge.sizing.report import EdgeUse, LinkUse, Run
from whittle_edge.sizing.schedule import Ending, Offer, device_names, schedule
from whittle_edge.sizing.virtual_cell import AtEdge, VirtualCell
from whittle_edge.sizing.workload import Workload

HANDING_OVER_S = 0.0005
"""A job's way to a worker or a thread, and back."""
_JOINING_S = 1.0
"""Agents open their streams this long before the first offer, and a round trip more."""


def emulate(
    handlers: Mapping[str, Handler], on_device: bool, job: Job, now: float
) -> tuple[BatchResult, float]:
    """A job's outcome and its time: calls of up to a batch each, until its budget is spent."""
    batch, busy_s = handlers[job.handler].batch or 1, 0.0
    results: list[bytes] = []
    for first in range(0, len(job.items), batch):
        costs = [Cost.of(values.decode(item)) for item in job.items[first : first + batch]]
        busy_s += call_s(costs, on_device, now + busy_s)
        results += [_result(cost.result_bytes) for cost in costs]
        if busy_s >= job.budget_s:
            break
    return BatchResult(results, busy_s), busy_s + HANDING_OVER_S


@rare_collections()
def play(
    workload: Workload, offers: Sequence[Offer] | None = None, at_edge: AtEdge | None = None
) -> Run:
    """By default the offers are the workload's schedule, and the edge works without a fault."""
    if traits_of(workload.policy).needs_stlw_order:
        raise InputError(f"policy: {workload.policy} grants by the slot, which only loadtest runs")
    handlers, link = emulated_handlers(workload), build_link(workload.link, workload.seed)
    offers = schedule(workload) if offers is None else offers
    cell = VirtualCell(
        handlers,
        workload.servers,
        link,
        at_edge or functools.partial(emulate, handlers, False),
        functools.partial(emulate, handlers, True),
        policy=workload.policy,
        weights=workload.weights,
        spread=workload.spread,
        start_s=-_JOINING_S - workload.link.round_trip_ms / 1000,
    )
    agents = {name: cell.agent(name) for kind in workload.devices for name in device_names(kind)}
    endings: dict[int, Ending] = {}
    readings: list[tuple[list[EdgeUse], LinkUse]] = []

    def read_meters() -> None:
        readings.append(([station.use for station in cell.stations], LinkUse.of(link)))

    @functools.lru_cache(maxsize=64)
    def item(kind: int, stage: int, size: float) -> bytes:
        return values.encode(make_item(workload, workload.devices[kind].stages[stage], size, 0.0))

    cell.clock.at(workload.warm_up_s, read_meters)
    cell.clock.at(workload.ends_s, read_meters)
    for number, offer in enumerate(offers):
        cell.clock.run(offer.at_s)
        stages = [
            (str(stage.handler), [item(offer.kind, place, size) for size in offer.sizes[place]])
            for place, stage in enumerate(workload.devices[offer.kind].stages)
        ]
        on_end = functools.partial(endings.__setitem__, number)
        agents[offer.device].offer(stages, offer.deadline_s, on_end)
    cell.clock.run(workload.ends_s + max((offer.deadline_s for offer in offers), default=0) + 1)

    (edge_before, link_before), (edge, sent) = readings
    return Run(
        workload,
        [(offer, endings[number]) for number, offer in enumerate(offers)],
        list(map(EdgeUse.since, edge, edge_before)),
        sent.since(link_before),
    )


@functools.lru_cache(maxsize=64)
def _result(size_bytes: int) -> bytes:
    return values.encode(bytes(size_bytes))
