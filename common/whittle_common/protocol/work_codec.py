"""The messages of the Work stream as protobuf, and back."""

import math
from typing import Any

import numpy as np

from whittle_common.base import limits
from whittle_common.protocol import whittle_edge_pb2 as pb
from whittle_common.protocol.codec import SERVICE, WireError
from whittle_common.protocol.messages import Reason
from whittle_common.protocol.work import (
    Answer,
    Bid,
    Claim,
    Delivery,
    FromDevice,
    FromStation,
    Opening,
    Release,
    Terms,
)
from whittle_common.work.batches import BatchResult, Job, Loss

WORK = f"/{SERVICE}/Work"

_FLOAT = np.dtype("<f8")
_NO_PRICES = np.zeros(0)
_LOSSES = {loss.value: loss for loss in Loss}


def put(wire: pb.WorkMessage, message: FromDevice | FromStation) -> None:
    match message:
        case Bid(value, up_to):
            wire.bid.up_to = up_to
            if value is not None:
                wire.bid.value = value
        case Claim():
            claim = wire.claim
            claim.grant, claim.size_bytes = message.grant, message.size_bytes
            claim.expires_s = message.expires_s
        case Delivery(grant, job):
            delivery = wire.delivery
            delivery.grant, delivery.handler, delivery.budget_s = grant, job.handler, job.budget_s
            delivery.items.extend(job.items)
        case Terms():
            terms = wire.terms
            terms.granted, terms.servers = message.granted, message.servers
            terms.clock_s, terms.prices = message.clock_s, message.prices.astype(_FLOAT).tobytes()
        case Answer(grant, outcome, held_s):
            answer = wire.answer
            answer.grant, answer.held_s = grant, held_s
            if isinstance(outcome, Loss):
                answer.loss = outcome
            else:
                answer.result.results.extend(outcome.results)
                answer.result.busy_s = outcome.busy_s
                if outcome.error is not None:
                    answer.result.error = outcome.error
        case Release(grant):
            wire.release.grant = grant
        case Opening(epoch, user, token):
            wire.opening.epoch, wire.opening.user, wire.opening.token = epoch, user, token


def take(wire: pb.WorkMessage) -> FromDevice | FromStation | None:
    """None for a kind of message that a later release added."""
    kind = wire.WhichOneof("kind")
    got: Any = kind and getattr(wire, kind)
    match kind:
        case "bid":
            return Bid(got.value if got.HasField("value") else None, got.up_to)
        case "claim":
            return Claim(got.grant, got.size_bytes, _seconds(got.expires_s))
        case "delivery":
            if len(got.items) > limits.ITEMS_PER_BATCH:
                text = f"a batch holds at most {limits.ITEMS_PER_BATCH:,} items"
                raise WireError(text, Reason.OVERSIZED)
            job = Job(got.handler, got.items[:], _seconds(got.budget_s), limits.ITEM_BYTES)
            return Delivery(got.grant, job)
        case "terms":
            data = got.prices
            prices = np.frombuffer(data, _FLOAT, len(data) // 8) if data else _NO_PRICES
            return Terms(got.granted, got.servers, _seconds(got.clock_s), prices)
        case "answer":
            return Answer(got.grant, _outcome(got), _seconds(got.held_s))
        case "release":
            return Release(got.grant)
        case "opening":
            return Opening(got.epoch, got.user, got.token)
    return None


def _outcome(answer: pb.Answer) -> BatchResult | Loss:
    if not answer.HasField("result"):
        return _LOSSES.get(answer.loss, Loss.CUT_OFF)
    result = answer.result
    return BatchResult(result.results[:], _seconds(result.busy_s), result.error or None)


def _seconds(value: float) -> float:
    if not math.isfinite(value):
        raise WireError(f"a time is {value}")
    return value
