"""The messages of the Work stream as protobuf, and back."""

import math
from typing import Any

import numpy as np

from whittle_common.base import limits
from whittle_common.protocol import whittle_edge_pb2 as pb
from whittle_common.protocol.codec import SERVICE, WireError
from whittle_common.protocol.messages import Reason
from whittle_common.protocol.work import (
    NO_PRICES,
    Answer,
    Ask,
    Bid,
    Claim,
    Delivery,
    FromDevice,
    FromStation,
    Opening,
    Release,
    Terms,
)
from whittle_common.work.batches import BatchResult, CallCost, Job, Loss

WORK = f"/{SERVICE}/Work"

_FLOAT = np.dtype("<f8")
_LONGEST_S = 1e12
"""Sums and products of times stay finite."""
_LOSSES = {loss.value: loss for loss in Loss}


def put(wire: pb.WorkMessage, message: FromDevice | FromStation) -> None:
    match message:
        case Bid(value, up_to, ask):
            wire.bid.up_to = up_to
            if value is not None:
                wire.bid.value = value
            if ask is not None:
                asked = wire.bid.ask
                asked.handler, asked.items, asked.size_bytes = (
                    ask.handler,
                    ask.items,
                    ask.size_bytes,
                )
                asked.ready_s = ask.ready_s
                _put_times(asked, ask)
        case Claim():
            claim = wire.claim
            claim.grant, claim.size_bytes = message.grant, message.size_bytes
            claim.expires_s = message.expires_s
            _put_times(claim, message)
        case Delivery(grant, job):
            delivery = wire.delivery
            delivery.grant, delivery.handler, delivery.budget_s = grant, job.handler, job.budget_s
            delivery.items.extend(job.items)
        case Terms():
            terms = wire.terms
            terms.granted, terms.servers = message.granted, message.servers
            terms.clock_s, terms.ahead, terms.load = message.clock_s, message.ahead, message.load
            terms.round_trip_s = message.round_trip_s
            if len(message.prices):
                terms.prices = message.prices.astype(_FLOAT).tobytes()
        case Answer():
            _put_answer(wire.answer, message)
        case Release(grant):
            wire.release.grant = grant
        case Opening():
            opening = wire.opening
            opening.epoch, opening.user, opening.token = message.epoch, message.user, message.token
            opening.ahead, opening.spreads = message.ahead, message.spreads


def take(wire: pb.WorkMessage) -> FromDevice | FromStation | None:
    """None for a kind of message that a later release added."""
    kind = wire.WhichOneof("kind")
    got: Any = kind and getattr(wire, kind)
    match kind:
        case "bid":
            value = got.value if got.HasField("value") else None
            return Bid(value, got.up_to, _ask(got.ask) if got.HasField("ask") else None)
        case "claim":
            return Claim(got.grant, got.size_bytes, _seconds(got.expires_s), *_times(got))
        case "delivery":
            if len(got.items) > limits.ITEMS_PER_BATCH:
                text = f"a batch holds at most {limits.ITEMS_PER_BATCH:,} items"
                raise WireError(text, Reason.OVERSIZED)
            job = Job(got.handler, got.items[:], _seconds(got.budget_s), limits.ITEM_BYTES)
            return Delivery(got.grant, job)
        case "terms":
            return _terms(got)
        case "answer":
            return _answer(got)
        case "release":
            return Release(got.grant)
        case "opening":
            return Opening(got.epoch, got.user, got.token, ahead=got.ahead, spreads=got.spreads)
    return None


def _put_times(wire: pb.Ask | pb.Claim, message: Ask | Claim) -> None:
    if message.due_s is not None:
        wire.due_s = message.due_s
    if message.sent_at is not None:
        wire.sent_at = message.sent_at


def _times(wire: pb.Ask | pb.Claim) -> tuple[float | None, float | None]:
    return (
        _seconds(wire.due_s) if wire.HasField("due_s") else None,
        _seconds(wire.sent_at) if wire.HasField("sent_at") else None,
    )


def _ask(wire: pb.Ask) -> Ask:
    items = min(max(wire.items, 1), limits.ITEMS_PER_BATCH)
    size_bytes = min(wire.size_bytes, limits.ITEM_BYTES)
    return Ask(wire.handler, items, size_bytes, _seconds(wire.ready_s), *_times(wire))


def _terms(wire: pb.Terms) -> Terms:
    data = wire.prices
    return Terms(
        granted=wire.granted,
        servers=wire.servers,
        clock_s=_seconds(wire.clock_s),
        prices=np.frombuffer(data, _FLOAT, len(data) // 8) if data else NO_PRICES,
        ahead=wire.ahead,
        load=_seconds(wire.load),
        round_trip_s=_seconds(wire.round_trip_s),
    )


def _put_answer(wire: pb.Answer, answer: Answer) -> None:
    wire.grant, wire.held_s = answer.grant, answer.held_s
    wire.run_s, wire.upload_s = answer.run_s, answer.upload_s
    if answer.cost is not None:
        cost = wire.cost
        cost.fixed_s, cost.item_s, cost.byte_s, cost.batch = answer.cost
    if isinstance(outcome := answer.outcome, Loss):
        wire.loss = outcome
        return
    result = wire.result
    result.results.extend(outcome.results)
    result.busy_s, result.version = outcome.busy_s, outcome.version
    if outcome.error is not None:
        result.error = outcome.error


def _answer(wire: pb.Answer) -> Answer:
    outcome: BatchResult | Loss = _LOSSES.get(wire.loss, Loss.CUT_OFF)
    if wire.HasField("result"):
        got = wire.result
        outcome = BatchResult(got.results[:], _seconds(got.busy_s), got.error or None, got.version)
    told, cost = wire.cost, None
    if told.batch and told.item_s > 0 and 0 <= min(told.fixed_s, told.byte_s) < math.inf:
        cost = CallCost(told.fixed_s, told.item_s, told.byte_s, told.batch)
    return Answer(
        grant=wire.grant,
        outcome=outcome,
        held_s=_seconds(wire.held_s),
        run_s=_seconds(wire.run_s),
        upload_s=_seconds(wire.upload_s),
        cost=cost,
    )


def _seconds(value: float) -> float:
    if abs(value) <= _LONGEST_S:
        return value
    if not math.isfinite(value):
        raise WireError(f"a time is {value}")
    return math.copysign(_LONGEST_S, value)
