"""Emulated handlers: an item says what it costs, and a call waits that long.

The scheduler sees only an item's bytes, so it must learn the costs as it would a real model's.
"""

import struct
import time
from collections.abc import Sequence
from typing import NamedTuple

from whittle_common.work.handlers import HANDLERS, Handler, load_handlers
from whittle_edge.sizing.workload import Stage, Workload

_HEADER = struct.Struct("<fffIddf")

is_device = False
"""Set in a process that plays devices. An edge worker leaves it."""


class Cost(NamedTuple):
    """The first bytes of an emulated item."""

    fixed_s: float
    edge_s: float
    device_s: float
    result_bytes: int
    slow_from: float
    slow_until: float
    slow_factor: float

    @classmethod
    def of(cls, item: bytes) -> "Cost":
        return cls(*_HEADER.unpack_from(item))


def make_item(workload: Workload, stage: Stage, size: float, start: float) -> bytes:
    """`start` is when the warm-up begins, by the clock that calls will be timed on."""
    assert stage.call_ms is not None
    fixed_ms, each_ms = stage.call_ms
    slow = (0.0, 0.0, 1.0)
    if (spell := workload.slow_spell) is not None:
        begins = start + workload.warm_up_s + spell.at_s
        slow = (begins, begins + spell.seconds, spell.factor)
    times_s = (fixed_ms / 1000, size * each_ms / 1000, size * (stage.device_ms or 0) / 1000)
    header = _HEADER.pack(*times_s, stage.result_bytes, *slow)
    return header.ljust(round(size * stage.item_bytes), b"\0")


def call_s(costs: Sequence[Cost], on_device: bool, now: float) -> float:
    """How long one call with these items takes, if it begins now."""
    if on_device:
        return sum(cost.device_s for cost in costs)
    first = costs[0]
    factor = first.slow_factor if first.slow_from <= now < first.slow_until else 1
    return factor * (first.fixed_s + sum(cost.edge_s for cost in costs))


def call_many(items: list[bytes]) -> list[bytes]:
    costs = [Cost.of(item) for item in items]
    if wait_s := call_s(costs, is_device, time.time()):
        time.sleep(wait_s)
    return [bytes(cost.result_bytes) for cost in costs]


def call_one(item: bytes) -> bytes:
    return call_many([item])[0]


def emulated_handlers(workload: Workload) -> dict[str, Handler]:
    handlers = {}
    for stage in workload.stages:
        if stage.call_ms is not None and stage.handler is not None:
            model = call_many if stage.batch else call_one
            on_device = None if stage.device_ms is None else model
            handlers[stage.handler] = Handler(stage.handler, model, on_device, stage.batch)
    return handlers


def register(workload: Workload) -> None:
    """Make the workload's handlers known in this process, apart from its ONNX models."""
    if workload.handlers is not None:
        load_handlers(workload.handlers)
    HANDLERS.update(emulated_handlers(workload))
