"""The one place where the cores' messages become protobuf bytes, and back."""

import math
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from whittle_common.base import limits
from whittle_common.base.arrays import Bools
from whittle_common.policies.states import COLUMNS
from whittle_common.protocol import whittle_edge_pb2 as pb
from whittle_common.protocol.messages import (
    BandTerms,
    Batch,
    Counters,
    Decision,
    Downward,
    Grant,
    Hello,
    Offers,
    Probe,
    Reason,
    Refusal,
    Report,
    Rules,
    Upward,
    Welcome,
)
from whittle_common.work.batches import BatchResult

SERVICE: str = pb.DESCRIPTOR.services_by_name["BaseStation"].full_name
ATTEND, OFFLOAD = f"/{SERVICE}/Attend", f"/{SERVICE}/Offload"

_FLOAT, _INT, _FLAG = np.dtype("<f8"), np.dtype("<i8"), np.dtype(bool)


class WireError(Exception):
    """The peer sent something that is no message of this protocol."""

    def __init__(self, text: str, reason: Reason = Reason.MALFORMED) -> None:
        super().__init__(text)
        self.reason = reason


def encode_upward(message: Upward) -> bytes:
    wire = pb.AgentMessage()
    if isinstance(message, Report):
        report, offers = wire.report, message.offers
        report.epoch, report.slot = message.epoch, message.slot
        report.bidding, report.bids = offers.bidding.tobytes(), _packed(offers.bids, _FLOAT)
        if offers.slack is not None and offers.subtasks is not None:
            report.slack = _packed(offers.slack, _FLOAT)
            report.subtasks = _packed(offers.subtasks, _INT)
        if offers.width_hz is not None:
            report.width_hz = _packed(offers.width_hz, _FLOAT)
        for name, column in (offers.state or {}).items():
            report.state[name] = _packed(column, _FLOAT)
        if message.counters is not None:
            _put_counters(report.counters, message.counters)
    elif isinstance(message, Hello):
        wire.hello.CopyFrom(
            pb.Hello(
                names=message.names,
                token=message.token,
                standing=message.standing,
                adapts=message.adapts,
                heeds_params=message.heeds_params,
                heeds_traits=message.heeds_traits,
                roams=message.roams,
            )
        )
        if any(message.counters):
            _put_counters(wire.hello.counters, message.counters)
    else:
        wire.probe.SetInParent()
    return wire.SerializeToString()


def decode_upward(data: bytes) -> Upward:
    wire = _parse(pb.AgentMessage, data)
    kind = wire.WhichOneof("kind")
    if kind == "report":
        report = wire.report
        offers = Offers(_flags(report.bidding), _unpacked(report.bids, _FLOAT))
        if slack := report.slack:
            offers.slack = _unpacked(slack, _FLOAT)
            offers.subtasks = _unpacked(report.subtasks, _INT)
        if width_hz := report.width_hz:
            offers.width_hz = _unpacked(width_hz, _FLOAT)
        if state := report.state:
            offers.state = {
                name: _unpacked(state[name], _FLOAT) for name in COLUMNS if name in state
            }
        counters = _counters(report.counters) if report.HasField("counters") else None
        return Report(epoch=report.epoch, slot=report.slot, offers=offers, counters=counters)
    if kind == "hello":
        hello = wire.hello
        return Hello(
            # One past the limit is enough to refuse it, and a million names are slow to copy.
            names=hello.names[: limits.USERS_PER_STREAM + 1],
            token=hello.token,
            counters=_counters(hello.counters),
            standing=hello.standing,
            adapts=hello.adapts,
            heeds_params=hello.heeds_params,
            heeds_traits=hello.heeds_traits,
            roams=hello.roams,
        )
    if kind == "probe":
        return Probe()
    raise WireError("the message is of no known kind")


def encode_downward(message: Downward) -> bytes:
    wire = pb.StationMessage()
    if isinstance(message, Decision):
        decision = wire.decision
        decision.epoch, decision.slot, decision.late = message.epoch, message.slot, message.late
        decision.granted = message.granted.tobytes()
        decision.prices = _packed(message.prices, _FLOAT)
        if message.next_slot is not None:
            decision.next_slot = message.next_slot
        if message.pace_s is not None:
            decision.pace_s = message.pace_s
        if message.band is not None:
            _put_band(decision.band, message.band)
            decision.width_hz = _packed(message.width_hz, _FLOAT)
    elif isinstance(message, Welcome):
        rules = message.rules
        welcome = pb.Welcome(
            epoch=message.epoch,
            slot=message.slot,
            policy=rules.policy,
            penalty=rules.penalty,
            alpha=rules.alpha,
            discount=rules.discount,
            params=dict(rules.params),
            central=rules.central,
            servers=rules.servers,
            bid_unit=rules.bid_unit,
            cloud_rule=rules.cloud_rule,
            pace_s=message.pace_s,
            started=message.started,
            prices=_packed(message.prices, _FLOAT),
            handlers=message.handlers,
            standing=message.standing,
        )
        if message.band is not None:
            _put_band(welcome.band, message.band)
        wire.welcome.CopyFrom(welcome)
    elif isinstance(message, Refusal):
        wire.refusal.reason, wire.refusal.text = message.reason, message.text
    else:
        wire.probe.SetInParent()
    return wire.SerializeToString()


def decode_downward(data: bytes) -> Downward | None:
    """None for a kind of message that a later release added."""
    wire = _parse(pb.StationMessage, data)
    kind = wire.WhichOneof("kind")
    if kind == "decision":
        return _decision(wire.decision)
    if kind == "welcome":
        return _welcome(wire.welcome)
    if kind == "refusal":
        known = {reason.value: reason for reason in Reason}
        return Refusal(known.get(wire.refusal.reason, Reason.MALFORMED), wire.refusal.text)
    return Probe() if kind == "probe" else None


def encode_batch(batch: Batch) -> bytes:
    grant = batch.grant
    return pb.Batch(
        epoch=grant.epoch,
        slot=grant.slot,
        user=grant.user,
        token=grant.token,
        handler=batch.handler,
        items=batch.items,
        budget_s=batch.budget_s,
    ).SerializeToString()


def decode_batch(data: bytes) -> Batch:
    wire = _parse(pb.Batch, data)
    if len(wire.items) > limits.ITEMS_PER_BATCH:
        raise WireError(f"a batch holds at most {limits.ITEMS_PER_BATCH:,} items", Reason.OVERSIZED)
    grant = Grant(epoch=wire.epoch, slot=wire.slot, user=wire.user, token=wire.token)
    return Batch(grant=grant, handler=wire.handler, items=wire.items[:], budget_s=wire.budget_s)


def encode_result(result: BatchResult) -> bytes:
    wire = pb.BatchResult(
        results=result.results, busy_s=result.busy_s, error=result.error, version=result.version
    )
    return wire.SerializeToString()


def decode_result(data: bytes) -> BatchResult:
    wire = _parse(pb.BatchResult, data)
    return BatchResult(
        results=wire.results[:],
        busy_s=wire.busy_s,
        error=wire.error if wire.HasField("error") else None,
        version=wire.version,
    )


def _parse(kind: Any, data: bytes) -> Any:
    if len(data) > limits.MESSAGE_BYTES:
        text = f"a message of {len(data):,} bytes is past the limit of {limits.MESSAGE_BYTES:,}"
        raise WireError(text, Reason.OVERSIZED)
    try:
        return kind.FromString(data)
    except DecodeError:
        raise WireError(f"the message is no {kind.DESCRIPTOR.full_name}") from None


def _decision(wire: pb.Decision) -> Decision:
    decision = Decision(
        epoch=wire.epoch,
        slot=wire.slot,
        granted=_flags(wire.granted),
        prices=_unpacked(wire.prices, _FLOAT),
        next_slot=wire.next_slot if wire.HasField("next_slot") else None,
        late=wire.late,
        pace_s=_pace(wire),
    )
    if wire.HasField("band"):
        decision.band, decision.width_hz = _band(wire.band), _unpacked(wire.width_hz, _FLOAT)
        within = (decision.width_hz > 0) & (decision.width_hz <= decision.band.band_hz)
        if len(within) != np.count_nonzero(decision.granted) or not within.all():
            raise WireError("the decision lacks a width within the band for each grant")
    return decision


def _welcome(wire: pb.Welcome) -> Welcome:
    rules = Rules(
        policy=wire.policy,
        penalty=wire.penalty,
        alpha=wire.alpha,
        discount=wire.discount,
        params=tuple(sorted(wire.params.items())),
        central=wire.central,
        servers=wire.servers if wire.HasField("servers") else None,
        bid_unit=wire.bid_unit,
        cloud_rule=wire.cloud_rule,
    )
    return Welcome(
        epoch=wire.epoch,
        slot=wire.slot,
        rules=rules,
        pace_s=_pace(wire),
        started=wire.started,
        prices=_unpacked(wire.prices, _FLOAT),
        handlers=tuple(wire.handlers),
        standing=wire.standing,
        band=_band(wire.band) if wire.HasField("band") else None,
    )


def _pace(wire: pb.Welcome | pb.Decision) -> float | None:
    pace_s = wire.pace_s if wire.HasField("pace_s") else None
    if pace_s is not None and not 0 < pace_s < math.inf:
        raise WireError(f"the server's pace is {pace_s} seconds")
    return pace_s


def _put_band(wire: pb.Band, terms: BandTerms) -> None:
    wire.band_hz, wire.share_hz = terms.band_hz, terms.share_hz[0]
    if terms.rent_mj is not None:
        wire.rent_mj = terms.rent_mj[0]


def _band(wire: pb.Band) -> BandTerms:
    if not (0 < wire.share_hz <= wire.band_hz < math.inf and 0 <= wire.rent_mj < math.inf):
        raise WireError("the server's band has no positive width, or no finite rent")
    rent_mj = np.array([wire.rent_mj]) if wire.HasField("rent_mj") else None
    return BandTerms(band_hz=wire.band_hz, share_hz=np.array([wire.share_hz]), rent_mj=rent_mj)


def _packed(values: Any, kind: np.dtype[Any]) -> bytes:
    return np.asarray(values, kind).tobytes()


def _unpacked(data: bytes, kind: np.dtype[Any]) -> Any:
    if len(data) % kind.itemsize:
        raise WireError(f"an array of {len(data)} bytes holds no whole number of values")
    return np.frombuffer(data, kind)


def _flags(data: bytes) -> Bools:
    if data.translate(None, b"\0\1"):
        raise WireError("a flag is neither 0 nor 1")
    return np.frombuffer(data, _FLAG)


def _put_counters(wire: pb.Counters, counters: Counters) -> None:
    (
        wire.completed,
        wire.missed,
        wire.reward,
        wire.discounted_reward,
        wire.energy_saved_mj,
        wire.squared_error,
        wire.estimates,
    ) = counters


def _counters(wire: pb.Counters) -> Counters:
    return Counters(
        completed=wire.completed,
        missed=wire.missed,
        reward=wire.reward,
        discounted_reward=wire.discounted_reward,
        energy_saved_mj=wire.energy_saved_mj,
        squared_error=wire.squared_error,
        estimates=wire.estimates,
    )
