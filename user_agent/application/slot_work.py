"""Real work by the slot, for a station that takes no standing bids: a bid, a grant, one call."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

import grpc

from user_agent.application.device import Device
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.submissions import Chunk
from whittle_common.base.arrays import Bools, Floats
from whittle_common.protocol import codec
from whittle_common.protocol.messages import Batch, Counters, Grant, Offers, Rules, Welcome
from whittle_common.protocol.work import Answer
from whittle_common.work import values
from whittle_common.work.batches import BatchResult, Loss

log = logging.getLogger("whittle_edge.agent")

_LONGEST_CALL_S = 1e6
"""gRPC takes a far longer time-out for one that has passed."""


class SlotUser:
    """The device, as what a session drives in place of a fleet."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self.names: Sequence[str] = [device.name]
        self.bidding, self.link = device.station()
        self.edge: EdgeEstimate | None = None
        """While the device is in a cell that takes work by the slot."""
        self.granted = False
        """The slot that ended last brought a grant, and it is still unused."""

    def move(self, welcome: Welcome | None) -> None:
        old, self.edge = self.edge, None
        if welcome is not None and not welcome.standing and welcome.pace_s is not None:
            self.edge = EdgeEstimate.by_the_slot(welcome.handlers, self.link, welcome.pace_s)
        self._device.reach_by_slot(old, self.edge)

    def adopt(self, rules: Rules, pace_s: float | None, from_start: bool) -> None:
        self.bidding.adopt(rules, pace_s)

    def offers(self, prices: Floats) -> Offers:
        if self.edge is None:
            return Offers.none(1)
        return self._device.offers_for_slot(self.edge, self.bidding, prices, time.monotonic())

    def end_slot(self, granted: Bools) -> None:
        self.granted = bool(granted[0])

    def counters(self, edges: Sequence[int]) -> list[Counters]:
        return self._device.accounts.counters(edges)


async def offload(
    device: Device,
    method: Callable[[str], Any],
    metadata: object,
    chunk: Chunk,
    edge: EdgeEstimate,
    grant: Grant,
) -> None:
    """The Offload call carries bytes as they are."""
    first = chunk.first
    items = list(map(values.decode, chunk.items))
    batch = Batch(grant, first.handler.name, items, device.accounts.pace_s)
    # A late answer is of use, and worth timing, for as long as the submission is open.
    timeout_s = min(max(first.useful_until, first.overdue_at) - chunk.began, _LONGEST_CALL_S)
    outcome: BatchResult | Loss = Loss.CUT_OFF
    held_s = 0.0
    try:
        call = method(codec.OFFLOAD)(
            codec.encode_batch(batch), timeout=timeout_s, metadata=metadata
        )
        result = codec.decode_result(await call)
        outcome = BatchResult(list(map(values.encode, result.results)), result.busy_s, result.error)
        held_s = result.busy_s
    except grpc.aio.AioRpcError as error:
        log.info("%d items go back to the device: %s", len(items), error.details())
        if error.code() is grpc.StatusCode.UNAVAILABLE:
            outcome = Loss.CRASHED
    except (grpc.aio.UsageError, codec.WireError) as error:
        log.info("%d items go back to the device: %s", len(items), error)
    finally:
        # Also when the call is cancelled, as it is if its channel closes.
        device.back_from_edge(chunk, edge, Answer(0, outcome, held_s), time.monotonic())
