"""What a link can carry in a slot, on a channel of its own or on a slice of a shared band."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model import energy
from whittle_common.model.devices import Devices
from whittle_common.model.scenario import Scenario

_OUTAGE_BPS = 1e-30
"""Stands in for a rate of 0 in a division. Nothing is sent at it."""
_MOST_NATS = 200.0
"""Per second and hertz. A log's rate beyond it would overflow as a signal-to-noise ratio."""


@dataclass(frozen=True)
class Batches:
    """What a grant would finish for each user, where that may be less than a whole batch."""

    subtasks: Ints
    whole: Ints
    """The subtasks of a whole batch (k)."""
    rate_bps: Floats
    subtask_mj: Floats
    """The energy of sending one subtask, l P / r."""
    surcharge_mj: Floats | float = 0.0
    """How much more a whole batch takes to send than on the user's own channel."""

    def saving_mj(self, whole_mj: Floats) -> Floats:
        """What these save, if a whole batch on the user's own channel saves so much."""
        return (whole_mj - self.surcharge_mj) * (self.subtasks / self.whole)

    def at_most(self, subtasks: Ints) -> "Batches":
        return replace(self, subtasks=np.minimum(self.subtasks, subtasks))


@dataclass(frozen=True)
class Uplinks:
    """Some users' links at one moment. The arrays may have any shapes that broadcast."""

    scenario: Scenario
    speedup: Ints
    subtask_bits: Floats
    power_w: Floats
    rate_bps: Floats
    """On a channel of `bandwidth_hz`; 0 in an outage, NaN where savings are not physical."""

    @classmethod
    def of(cls, devices: Devices, rate_bps: Floats, rows: Ints | slice = slice(None)) -> "Uplinks":
        own = (devices.speedup, devices.columns["subtask_bits"], devices.power_w)
        speedup, bits, power_w = (column[rows] for column in own)
        return cls(devices.scenario, speedup, bits, power_w, rate_bps)  # type: ignore[arg-type]

    def batches(self, width_hz: Floats | float | None = None) -> Batches:
        """On a slice of this width, or else on the user's own channel."""
        rate = self.rate_bps if width_hz is None else self._rate_bps(width_hz)
        subtasks = self.speedup * (rate != 0)
        if self.scenario.limits_uplink:
            # The margin lets 300 bit/s carry three subtasks of 100 bits whatever the rounding.
            carried = rate * (self.scenario.slot_seconds or 1.0) / self.subtask_bits * (1 + 1e-12)
            subtasks = np.minimum(carried, subtasks).astype(np.int64)
        each_mj = self._subtask_mj(rate)
        if width_hz is None:
            return Batches(subtasks, self.speedup, rate, each_mj)
        surcharge_mj = self.speedup * (each_mj - self._subtask_mj(self.rate_bps))
        return Batches(subtasks, self.speedup, rate, each_mj, surcharge_mj)

    def cheapest_width_hz(self, rent_mj: Floats | float, band_hz: float) -> Floats:
        """The width, up to the band, with the least sum of rent and a whole batch's sending."""
        # With x = P h / (N0 w), the sum's derivative is 0 where _steepness(x) has this value.
        sending = energy.sending_mj(
            self.speedup * self.subtask_bits, self.power_w, math.log(2) ** -1
        )
        log_signal = np.log(np.maximum(self._signal_hz, _OUTAGE_BPS))
        log_steepness = np.log(np.maximum(rent_mj, 1e-300) / sending) + 2 * log_signal
        log_snr = log_steepness / 2 + np.interp(log_steepness, *_steepness_inverted())
        return np.asarray(np.minimum(np.exp(np.minimum(log_signal - log_snr, 100)), band_hz))

    @property
    def gain_db(self) -> Floats:
        """The channel gain h; NaN in an outage."""
        gain = self._signal_hz * energy.watts(self.scenario.noise_dbm_hz) / self.power_w
        return np.asarray(10 * np.log10(np.where(gain > 0, gain, np.nan)))

    @functools.cached_property
    def _signal_hz(self) -> Floats:
        """P h / N0: the width at which the signal is as strong as the noise."""
        own_hz = self.scenario.bandwidth_hz
        return own_hz * np.expm1(np.minimum(self.rate_bps * (math.log(2) / own_hz), _MOST_NATS))

    def _rate_bps(self, width_hz: Floats | float) -> Floats:
        return energy.shannon_bps(width_hz, self._signal_hz / width_hz)

    def _subtask_mj(self, rate_bps: Floats) -> Floats:
        return energy.sending_mj(self.subtask_bits, self.power_w, np.maximum(rate_bps, _OUTAGE_BPS))


def _steepness(snr: Floats) -> Floats:
    """How fast the energy of sending falls with the width, in units that leave only the SNR."""
    nats = np.log1p(snr)
    return np.asarray((snr / nats) ** 2 * (nats - snr / (1 + snr)))


@functools.cache
def _steepness_inverted() -> tuple[Floats, Floats]:
    """log SNR is half of log steepness, and this slowly changing remainder."""
    log_snr = np.concatenate([np.arange(-16, 24, 1 / 32), np.arange(24, 300, 1 / 4)])
    log_steepness = np.log(_steepness(np.exp(log_snr)))
    return log_steepness, log_snr - log_steepness / 2
