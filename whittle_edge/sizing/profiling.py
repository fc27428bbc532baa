"""Times real handlers on this machine, so that virtual time can emulate them."""

import itertools
import logging
import math
import statistics
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from bs_server.workers.settings import WorkerSettings
from whittle_common.base.errors import InputError
from whittle_common.work import values
from whittle_common.work.batches import Job
from whittle_common.work.handler_set import HandlerSet
from whittle_common.work.handlers import find_handler
from whittle_common.work.models import load_models
from whittle_edge.sizing.emulation import register
from whittle_edge.sizing.items import sample_items
from whittle_edge.sizing.workload import Stage, Workload

log = logging.getLogger("whittle_edge.plan")

_LEAST_CALLS, _MOST_CALLS, _SECONDS_PER_SIZE = 3, 30, 0.5
_POOR_FIT = 0.25
_UNEVEN_BYTES = 0.5


class Profile(NamedTuple):
    """What a real handler costs, with one source of items."""

    handler: str
    measured_ms: dict[int, float]
    """A call's time, by its items."""
    call_ms: tuple[float, float]
    batch: int | None
    device_ms: float | None
    item_bytes: int
    result_bytes: int


def emulated(workload: Workload) -> tuple[Workload, list[Profile]]:
    """The workload with each real handler profiled, and replaced by its emulation."""
    profiles: dict[tuple[str | None, str | None], Profile] = {}
    real = [stage for stage in workload.stages if stage.call_ms is None]
    if not real:
        return workload, []
    workload.require_sources()
    register(workload)
    if workload.models is not None:
        load_models(workload.models, WorkerSettings().model_batch)
    edge, device = HandlerSet(), HandlerSet(on_device=True)
    for stage in real:
        if (key := (stage.handler, stage.items)) not in profiles:
            profiles[key] = _profile(stage, edge, device)

    def replaced(stage: Any) -> Any:
        if (profile := profiles.get((stage.handler, stage.items))) is None:
            return stage
        # A call has one fixed part, whichever kinds' items share it.
        fixed_ms = max(p.call_ms[0] for p in profiles.values() if p.handler == profile.handler)
        keys = profile._asdict() | {"items": None, "call_ms": (fixed_ms, profile.call_ms[1])}
        del keys["measured_ms"]
        return stage.replace(**keys)

    kinds = [replaced(k).replace(then=list(map(replaced, k.then))) for k in workload.devices]
    return workload.replace(devices=kinds), list(profiles.values())


def _profile(stage: Stage, edge: HandlerSet, device: HandlerSet) -> Profile:
    handler = find_handler(str(stage.handler))
    encoded = list(map(values.encode, sample_items(str(stage.items))))
    items, most = itertools.cycle(encoded), handler.batch or 1
    sizes = sorted({min(2**power, most) for power in range(most.bit_length() + 1)})
    timed = {size: _time_calls(edge, handler.name, items, size) for size in sizes}
    measured_ms = {size: call_ms for size, (call_ms, _) in timed.items()}
    fixed_ms, each_ms = fit_line(measured_ms)
    if max(abs((fixed_ms + n * each_ms) / ms - 1) for n, ms in measured_ms.items()) > _POOR_FIT:
        log.warning("%r does not cost fixed + n x each; check the plan with loadtest", handler.name)
    lengths = list(map(len, encoded))
    if statistics.pstdev(lengths) > _UNEVEN_BYTES * statistics.mean(lengths):
        log.warning(
            "the items of %r differ much in size, and the plan takes their mean; check it with "
            "loadtest, or emulate them with size_sigma",
            handler.name,
        )
    runs_here = handler.on_device is not None
    return Profile(
        handler=handler.name,
        measured_ms=measured_ms,
        call_ms=(fixed_ms, each_ms),
        batch=handler.batch,
        device_ms=_time_calls(device, handler.name, items, 1)[0] if runs_here else None,
        item_bytes=round(statistics.mean(lengths)),
        result_bytes=round(timed[most][1]),
    )


def _time_calls(
    handlers: HandlerSet, name: str, items: Iterator[bytes], size: int
) -> tuple[float, float]:
    """A call's milliseconds, without the first and the slowest; and a result's mean bytes."""
    times_s: list[float] = []
    result_bytes, until = [], math.inf
    while len(times_s) <= _LEAST_CALLS or (
        len(times_s) <= _MOST_CALLS and time.monotonic() < until
    ):
        outcome, _ = handlers.run(Job(name, list(itertools.islice(items, size)), math.inf))
        if outcome.error is not None:
            raise InputError(f"the handler {name!r} failed on its items: {outcome.error}")
        times_s.append(max(outcome.busy_s, 1e-9))
        result_bytes += list(map(len, outcome.results))
        until = min(until, time.monotonic() + _SECONDS_PER_SIZE)
    return 1000 * statistics.mean(sorted(times_s[1:])[:-1]), statistics.mean(result_bytes)


def fit_line(measured_ms: dict[int, float]) -> tuple[float, float]:
    """The fixed part and the part for each item, neither below 0, with the least relative error."""
    if len(measured_ms) == 1:
        ((size, call_ms),) = measured_ms.items()
        return 0.0, call_ms / size
    from scipy.optimize import nnls

    rows = [(1 / call_ms, size / call_ms) for size, call_ms in measured_ms.items()]
    fixed_ms, each_ms = nnls(rows, [1.0] * len(rows))[0]
    return float(fixed_ms), float(each_ms)
