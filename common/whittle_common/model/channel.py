"""The channel emulator: the true saving of a grant, for any user at any slot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from whittle_common.base.arrays import Floats, Ints, Keys
from whittle_common.base.errors import InputError
from whittle_common.model import energy, randomness
from whittle_common.model.devices import Devices
from whittle_common.model.randomness import Purpose
from whittle_common.model.records import RadioLog
from whittle_common.model.scenario import Scenario

SYNTHETIC_MEAN_MJ = 1.0
GAUSSIAN_VARIANCE = 0.1
LAPLACE_SCALE = 0.2

_QUANTITIES = ("rate_bps", "snr_db", "gain_db")
_LEAST_RATE_BPS = 1e-18
"""Anything slower is an outage. Dividing by it could overflow."""


def starting_guess_mj(devices: Devices) -> Floats:
    """What a device can say of its saving before any observation."""
    if devices.scenario.savings == "physical":
        return devices.grant_local_mj
    return np.full(len(devices), SYNTHETIC_MEAN_MJ)


@dataclass(frozen=True)
class Radio:
    """Measured links, laid end to end in `values`, and each user's place in them."""

    values: Floats
    quantity: Ints
    start: Ints
    length: Ints
    offset: Ints

    @classmethod
    def deal(cls, logs: Sequence[RadioLog], devices: Devices) -> "Radio":
        """Give each user its own log, or else a seeded place in a seeded choice of the others."""
        owners = {log.user: index for index, log in enumerate(logs) if log.user is not None}
        chosen = np.array([owners.get(name, -1) for name in devices.names])
        dealt = chosen < 0
        # Where every log has an owner, users without one borrow from those.
        pool = [index for index, log in enumerate(logs) if log.user is None] or [*owners.values()]
        if not pool:
            raise InputError(f"{devices.scenario.channel} holds no measurements")
        pick = (randomness.uniform(devices.keys, Purpose.LOG) * len(pool)).astype(np.int64)
        chosen = np.where(dealt, np.array(pool)[pick], chosen)
        lengths = np.array([len(log.values) for log in logs])
        place = randomness.uniform(devices.keys, Purpose.LOG, draw=1) * lengths[chosen]
        return cls(
            values=np.concatenate([log.values for log in logs]),
            quantity=np.array([_QUANTITIES.index(log.quantity) for log in logs])[chosen],
            start=(np.cumsum(lengths) - lengths)[chosen],
            length=lengths[chosen],
            offset=place.astype(np.int64) * dealt,
        )

    def part(self, rows: Ints) -> "Radio":
        per_user = (self.quantity, self.start, self.length, self.offset)
        return Radio(self.values, *(column[rows] for column in per_user))

    def rate_bps(self, devices: Devices, rows: Ints, slot: int | Ints) -> Floats:
        rate = self.values[self.start[rows] + (self.offset[rows] + slot) % self.length[rows]]
        quantity = self.quantity[rows]
        levels = quantity != _QUANTITIES.index("rate_bps")
        ratio = energy.from_decibels(rate[levels])
        from_gain = energy.signal_to_noise(devices.scenario, devices.power_w[rows][levels], ratio)
        snr = np.where(quantity[levels] == _QUANTITIES.index("gain_db"), from_gain, ratio)
        rate[levels] = energy.rate_bps(devices.scenario, snr)
        return rate


def true_link(
    devices: Devices,
    radio: Radio | None,
    rows: Ints,
    slot: int | Ints,
    distance_m: Floats | None = None,
) -> Floats:
    """Two rows, E and r, of these users at this slot. A fade is that of a task arriving then.

    Both are NaN in an outage, and a saving that is not physical has no rate. `distance_m` is
    for users that have moved.
    """
    scenario, keys = devices.scenario, devices.keys[rows]
    if scenario.savings != "physical":
        return np.stack([_synthetic_mj(scenario, keys, slot), np.full(len(keys), np.nan)])
    if radio is None:
        fade = -np.log(randomness.uniform(keys, Purpose.FADING, slot))
        snr = (
            devices.mean_snr[rows] if distance_m is None else devices.mean_snr_at(rows, distance_m)
        )
        rate = energy.rate_bps(scenario, snr * fade)
    else:
        rate = radio.rate_bps(devices, rows, slot)
    rate[rate < _LEAST_RATE_BPS] = np.nan
    saving_mj = energy.saving_mj(
        devices.grant_local_mj[rows], devices.grant_bits[rows], devices.power_w[rows], rate
    )
    return np.array([saving_mj, rate])


def true_saving_mj(devices: Devices, radio: Radio | None, rows: Ints, slot: int | Ints) -> Floats:
    return np.asarray(true_link(devices, radio, rows, slot)[0])


def _synthetic_mj(scenario: Scenario, keys: Keys, slot: int | Ints) -> Floats:
    block = slot // scenario.coherence
    if scenario.savings == "gaussian":
        spread = math.sqrt(GAUSSIAN_VARIANCE) * randomness.normal(keys, Purpose.SAVING, block)
    else:
        spread = LAPLACE_SCALE * randomness.laplace(keys, Purpose.SAVING, block)
    return SYNTHETIC_MEAN_MJ + spread
