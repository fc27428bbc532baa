"""What real items cost in time and energy, as far as the device has seen."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from whittle_common.base.settings import Positive, Settings, setting
from whittle_common.model import energy

_SAMPLES = 7
_PROBING_SHARE = 0.05
"""Of the time, at most, goes to trying what an estimate says is not worth it."""
_LEAST_PROBING_GAP_S = 2.0
_UNKNOWN_LOCAL_S = 0.1
_LARGE_BYTES = 16_000


@dataclass(frozen=True, kw_only=True)
class EnergyModel(Settings):
    """A grant saves the computing that it replaces, less the sending. Defaults: a small board."""

    compute_w: Positive = setting(0.5, "Power drawn while a handler runs on the device.")
    radio_w: Positive = setting(0.2, "Power drawn while sending.")
    uplink_bps: Positive = setting(50e6, "Rate of sending.")

    def saving_mj(self, local_s: float, size_bytes: float) -> float:
        terms = (1000 * self.compute_w * local_s, 8 * size_bytes, self.radio_w, self.uplink_bps)
        return float(energy.saving_mj(*map(np.asarray, terms)))


class Estimate:
    """A time, from the last few samples less the slowest, so that one stall does not move it."""

    def __init__(self, guess: float) -> None:
        self.typical = guess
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
        self.quick = max(kept[0], 0.85 * self.typical)
        self.known, self._sampled_at = True, now


class Costs:
    """Seconds that an item of one handler takes, on the device and in an edge worker."""

    def __init__(self, speedup: float, runs_here: bool) -> None:
        self.speedup = speedup
        self.local = Estimate(_UNKNOWN_LOCAL_S)
        self.edge = Estimate(_UNKNOWN_LOCAL_S / speedup)
        if not runs_here:
            self.local.typical = self.local.quick = math.inf
        self.result_bytes = 0.0
        self.probe_here_at = self.probe_edge_at = -math.inf
        """An estimate that keeps work away would never be put right, unless tried now and then."""

    @property
    def as_if_here_s(self) -> float:
        """The model needs a time on the device even for a handler that does not run there."""
        local_s = self.local.typical
        return local_s if local_s < math.inf else self.edge.typical * self.speedup

    def ran_here(self, item_s: float, now: float) -> None:
        self.local.add(item_s, now)
        if not self.edge.known:
            self.edge.typical = self.local.typical / self.speedup


def next_probe(cost_s: float, now: float) -> float:
    return now + max(cost_s / _PROBING_SHARE, _LEAST_PROBING_GAP_S)


class Journeys:
    """The link to the edge: a time for any batch, and a time for each byte of it."""

    def __init__(self, guessed_bps: float) -> None:
        self.latency = Estimate(0.002)
        self.per_byte = Estimate(8 / guessed_bps)
        self.free_at = -math.inf
        """When all that has been sent should have arrived."""
        self._arrived_at = -math.inf

    def sent(self, size_bytes: int, now: float) -> None:
        self.free_at = max(self.free_at, now) + size_bytes * self.per_byte.typical

    def is_untried_with(self, size_bytes: float) -> bool:
        return size_bytes >= _LARGE_BYTES and not self.per_byte.known

    def made(self, size_bytes: int, sent_at: float, arrived_at: float) -> None:
        """Both ways count: `arrived_at` is the answer's time, less what the station held it."""
        if size_bytes < _LARGE_BYTES:
            self.latency.add(arrived_at - sent_at, arrived_at)
        elif arrived_at > self._arrived_at:
            # A batch sets out only once the one before it is through.
            took_s = arrived_at - max(sent_at + self.latency.quick, self._arrived_at)
            self.per_byte.add(took_s / size_bytes, arrived_at)
            self._arrived_at = arrived_at
