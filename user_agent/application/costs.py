"""What real items cost in time and energy, as far as the device has seen."""

import math
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass

from whittle_common.base.settings import Positive, Settings, setting
from whittle_common.model import energy
from whittle_common.protocol.work import LARGE_BYTES
from whittle_common.work.batches import CallCost

_SAMPLES = 7
_PROBING_SHARE = 0.05
"""Of the time, at most, goes to trying what an estimate says is not worth it."""
_LEAST_PROBING_GAP_S = 2.0
_UNKNOWN_LOCAL_S = 0.1
_RECOVERY = 4.0
_RETRY_PER_TRY, _LEAST_RETRY_GAP_S = 4, 0.5
"""For work that has no other hope."""


@dataclass(frozen=True, kw_only=True)
class EnergyModel(Settings):
    """A grant saves the computing that it replaces, less the sending. Defaults: a small board."""

    compute_w: Positive = setting(0.5, "Power drawn while a handler runs on the device.")
    radio_w: Positive = setting(0.2, "Power drawn while sending.")
    uplink_bps: Positive = setting(50e6, "Rate of sending.")

    def saving_mj(self, local_s: float, size_bytes: float) -> float:
        terms = (1000 * self.compute_w * local_s, 8 * size_bytes, self.radio_w, self.uplink_bps)
        return energy.saving_mj(*terms)


class Estimate:
    """A time, from the last few samples less the slowest, so that one stall does not move it."""

    def __init__(self, guess: float, least_hope: float = 0.85) -> None:
        self.typical, self._least_hope = guess, least_hope
        self.quick = 1e-12
        """What may be hoped for. Nothing is given up on a guess."""
        self.known = False
        self._samples: deque[float] = deque(maxlen=_SAMPLES)
        self._sampled_at = -math.inf

    def add(self, sample: float, now: float) -> None:
        if now > self._sampled_at + _LEAST_PROBING_GAP_S and sample < self.typical / 2:
            self._samples.clear()
        self._samples.append(max(sample, 1e-12))
        kept = sorted(self._samples)[:-1] or self._samples
        self.typical = sum(kept) / len(kept)
        self.quick = max(kept[0], self._least_hope * self.typical)
        self.known, self._sampled_at = True, now


class Costs:
    """Seconds that an item of one handler takes, on the device and in an edge worker."""

    def __init__(self, speedup: float, runs_here: bool) -> None:
        self.speedup = speedup
        self.local = Estimate(_UNKNOWN_LOCAL_S)
        self.edge = Estimate(_UNKNOWN_LOCAL_S / speedup)
        """For an item of `_like_bytes`. What the station tells gives the other sizes."""
        if not runs_here:
            self.local.typical = self.local.quick = math.inf
        self._told: CallCost | None = None
        self._like_bytes = self._told_then_s = 0.0
        self.item_s, self.byte_s = self.edge.typical, 0.0
        self.hope = 0.0
        """The share of its usual time at the edge that an item may get by with."""
        self.batch, self.fixed_s, self.result_bytes = 1, 0.0, 0.0
        self.probe_here_at = self.probe_edge_at = self.retry_edge_at = -math.inf
        """An estimate that keeps work away would never be put right, unless tried now and then."""

    @property
    def is_known(self) -> bool:
        """The time at the edge is more than a guess."""
        return self.edge.known or self.local.known or self._told is not None

    def ran_here(self, item_s: float, now: float) -> None:
        self.local.add(item_s, now)
        if not self.edge.known:
            self.edge.typical = self.local.typical / self.speedup
            self._combine()

    def told(self, cost: CallCost) -> None:
        self._told, self.fixed_s = cost, cost.fixed_s * (1 - 1 / cost.batch)
        self.batch = cost.batch if cost.fixed_s > cost.item_s and cost.fixed_s > 0.002 else 1
        if _RECOVERY * cost.in_full_batches(1, self._like_bytes) < self._told_then_s:
            # Its own times date from a slow spell.
            self.edge, self._told_then_s = Estimate(self.edge.typical), 0.0
        self._combine()

    def ran_there(self, item_s: float, item_bytes: float, now: float) -> None:
        if not self.edge.known:
            self._like_bytes = item_bytes
        if (told := self._told) is not None:
            expected_s = told.in_full_batches(1, item_bytes)
            if self.batch > 1:
                # An item's part of a call is larger, the fewer shared it.
                item_s = max(item_s - self.fixed_s, min(item_s, expected_s))
            self._told_then_s = told.in_full_batches(1, self._like_bytes)
            item_s *= self._told_then_s / expected_s
        self.edge.add(item_s, now)
        self._combine()

    def _combine(self) -> None:
        """The device's own times are steadier than the station's, which follow every stall."""
        edge, told = self.edge, self._told
        self.item_s, self.hope = edge.typical, edge.quick / edge.typical
        if told is not None:
            scale = edge.typical / told.in_full_batches(1, self._like_bytes) if edge.known else 1
            self.item_s, self.byte_s = scale * told.in_full_batches(1, 0), scale * told.byte_s

    def tried_edge(self, expected_s: float, time_s: float, now: float) -> None:
        self.probe_edge_at = next_probe(expected_s, now)
        self.retry_edge_at = _next_retry(min(expected_s, time_s), now)


def next_probe(cost_s: float, now: float) -> float:
    return now + max(cost_s / _PROBING_SHARE, _LEAST_PROBING_GAP_S)


def _next_retry(cost_s: float, now: float) -> float:
    return now + max(_RETRY_PER_TRY * cost_s, _LEAST_RETRY_GAP_S)


class LinkEstimate:
    """The link to a station: a time for any chunk, and a time for each byte of it."""

    def __init__(self, guessed_bps: float) -> None:
        # One quick journey shows that a link has come back.
        self.latency = Estimate(0.002, least_hope=0)
        self.per_byte = Estimate(8 / guessed_bps, least_hope=0)
        self.free_at = -math.inf
        """When all that has been sent should have arrived."""
        self.under_way: dict[Hashable, int] = {}
        """The sizes of the chunks that have not been answered, in the order of sending."""
        self.quick_byte_s = 0.0
        """What may be hoped for. Nothing is given up on a time that may be out of date."""
        self._arrived_at = self._trusted_until = -math.inf
        self._is_told, self._travel_s = False, math.inf

    def advance(self, now: float) -> None:
        self.quick_byte_s = self.per_byte.quick if now < self._trusted_until else 0.0

    def told(self, round_trip_s: float) -> None:
        """The station times small messages that the device gets no answer to."""
        self.latency.typical = self.latency.quick = min(round_trip_s, self._travel_s)
        self._is_told = True

    def sent(self, chunk: Hashable, size_bytes: int, time_s: float, now: float) -> None:
        """It has `time_s` to be of use."""
        self.under_way[chunk] = size_bytes
        if size_bytes >= LARGE_BYTES:
            self._trusted_until = _next_retry(min(size_bytes * self.per_byte.typical, time_s), now)
            self.advance(now)
        self.free_at = max(self.free_at, now) + size_bytes * self.per_byte.typical

    def answered(self, chunk: Hashable, travel_s: float | None, now: float) -> None:
        """Whatever was expected of it, it is off the link now. It took so long, there and back."""
        del self.under_way[chunk]
        if self._is_told and travel_s is not None:
            # The station's figure is too high if this device's idea of its clock was wrong.
            self._travel_s = max(travel_s, 1e-6)
            self.told(self.latency.typical)
        if self.free_at > now:
            left_s = sum(self.under_way.values()) * self.per_byte.typical
            self.free_at = min(self.free_at, now + left_s)

    @property
    def has_untimed(self) -> bool:
        """A large chunk is under way, and there is no telling how long it will take."""
        return not self.per_byte.known and any(map(self.is_untried_with, self.under_way.values()))

    def is_untried_with(self, size_bytes: float) -> bool:
        return size_bytes >= LARGE_BYTES and not self.per_byte.known

    def made(self, size_bytes: int, sent_at: float, arrived_at: float) -> None:
        """Both ways count: `arrived_at` is the answer's time, less what the station held it."""
        if size_bytes < LARGE_BYTES:
            if not self._is_told:
                self.latency.add(arrived_at - sent_at, arrived_at)
        elif arrived_at > self._arrived_at:
            # A chunk sets out only once the one before it is through.
            took_s = arrived_at - max(sent_at + self.latency.quick, self._arrived_at)
            self.per_byte.add(took_s / size_bytes, arrived_at)
            self._arrived_at = arrived_at

    def too_slow(self, size_bytes: int, time_s: float, now: float) -> None:
        """So many bytes could not arrive in so long."""
        self.per_byte.add(1.1 * time_s / size_bytes, now)
        self._trusted_until = _next_retry(time_s, now)

    def sending_s(self, travel_s: float, upload_s: float, up_bytes: int, down_bytes: int) -> float:
        """The way up, out of both ways. Only a newer station times the upload."""
        trip_s = min(self.latency.typical, travel_s)
        if max(up_bytes, down_bytes) < LARGE_BYTES:
            return travel_s / 2
        return trip_s / 2 + (upload_s or (travel_s - trip_s) * up_bytes / (up_bytes + down_bytes))
