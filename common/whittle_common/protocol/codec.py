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
        wire.hello.names.extend(message.names)
        wire.hello.token, wire.hello.standing = message.token, message.standing
        wire.hello.adapts, wire.hello.heeds_params = message.adapts, message.heeds_params
        wire.hello.roams = message.roams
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
        return Report(report.epoch, report.slot, offers, counters)
    if kind == "hello":
        # One past the limit is enough to refuse it, and a million names are slow to copy.
        names = wire.hello.names[: limits.USERS_PER_STREAM + 1]
        hello = wire.hello
        traits = (hello.standing, hello.adapts, hello.heeds_params, hello.roams)
        return Hello(names, hello.token, _counters(hello.counters), *traits)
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
        got = wire.decision
        next_slot = got.next_slot if got.HasField("next_slot") else None
        prices = _unpacked(got.prices, _FLOAT)
        granted = _flags(got.granted)
        decision = Decision(got.epoch, got.slot, granted, prices, next_slot, got.late, _pace(got))
        if got.HasField("band"):
            decision.band, decision.width_hz = _band(got.band), _unpacked(got.width_hz, _FLOAT)
            within = (decision.width_hz > 0) & (decision.width_hz <= decision.band.band_hz)
            if len(within) != np.count_nonzero(granted) or not within.all():
                raise WireError("the decision lacks a width within the band for each grant")
        return decision
    if kind == "welcome":
        got = wire.welcome
        params = tuple(sorted(got.params.items()))
        servers = got.servers if got.HasField("servers") else None
        rules = Rules(
            got.policy, got.penalty, got.alpha, got.discount, params, got.central, servers
        )
        prices = _unpacked(got.prices, _FLOAT)
        work = ((*got.handlers,), got.standing)
        band = _band(got.band) if got.HasField("band") else None
        return Welcome(got.epoch, got.slot, rules, _pace(got), got.started, prices, *work, band)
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
    grant = Grant(wire.epoch, wire.slot, wire.user, wire.token)
    return Batch(grant, wire.handler, wire.items[:], wire.budget_s)


def encode_result(result: BatchResult) -> bytes:
    wire = pb.BatchResult(results=result.results, busy_s=result.busy_s, error=result.error)
    return wire.SerializeToString()


def decode_result(data: bytes) -> BatchResult:
    wire = _parse(pb.BatchResult, data)
    return BatchResult(wire.results[:], wire.busy_s, wire.error if wire.HasField("error") else None)


def _parse(kind: Any, data: bytes) -> Any:
    if len(data) > limits.MESSAGE_BYTES:
        text = f"a message of {len(data):,} bytes is past the limit of {limits.MESSAGE_BYTES:,}"
        raise WireError(text, Reason.OVERSIZED)
    try:
        return kind.FromString(data)
    except DecodeError:
        raise WireError(f"the message is no {kind.DESCRIPTOR.full_name}") from None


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
    return BandTerms(wire.band_hz, np.array([wire.share_hz]), rent_mj)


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
        wire.completed,
        wire.missed,
        wire.reward,
        wire.discounted_reward,
        wire.energy_saved_mj,
        wire.squared_error,
        wire.estimates,
    )
