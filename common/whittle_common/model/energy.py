"""Energy and channel: what a subtask costs locally, and what offloading saves."""

import math
from typing import TypeVar

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.scenario import Scenario

_Amount = TypeVar("_Amount", Floats, float)


def from_decibels(level_db: Floats | float) -> Floats:
    return np.asarray(np.power(10.0, np.asarray(level_db) / 10))


def watts(power_dbm: Floats | float) -> Floats:
    return from_decibels(power_dbm) / 1000


def speedup(cpu_ghz: Floats, server_ghz: Floats | float) -> Ints:
    """k = floor(Us / U)."""
    # 0.6 / 0.2 is 2.9999999999999996 in floating point, and must give 3.
    return np.floor(server_ghz / cpu_ghz * (1 + 1e-12)).astype(np.int64)


def local_energy_mj(
    scenario: Scenario, cpu_ghz: Floats, cycles_per_bit: Floats, subtask_bits: Floats
) -> Floats:
    """E_loc = lambda U^2 C l, for one subtask."""
    return 1000 * scenario.capacitance * (cpu_ghz * 1e9) ** 2 * cycles_per_bit * subtask_bits


def path_gain(scenario: Scenario, distance_m: Floats) -> Floats:
    """The mean channel gain, g0 (d0 / d)^iota. The law holds from d0 outwards only."""
    nearness = np.minimum(scenario.reference_distance_m / distance_m, 1.0)
    return from_decibels(scenario.path_gain_db) * nearness**scenario.path_loss_exponent


def signal_to_noise(scenario: Scenario, power_w: Floats, gain: Floats) -> Floats:
    """P h / (N0 W)."""
    return power_w * gain / (watts(scenario.noise_dbm_hz) * scenario.bandwidth_hz)


def rate_bps(scenario: Scenario, snr: Floats) -> Floats:
    """On a user's own channel."""
    return shannon_bps(scenario.bandwidth_hz, snr)


def shannon_bps(width_hz: Floats | float, snr: Floats) -> Floats:
    """r = W log2(1 + SNR)."""
    return np.log1p(snr) * (width_hz / math.log(2))


def sending_mj(bits: _Amount, power_w: _Amount, rate: _Amount | float) -> _Amount:
    """l P / r."""
    return 1000 * bits * power_w / rate


def saving_mj(local_mj: _Amount, bits: _Amount, power_w: _Amount, rate: _Amount) -> _Amount:
    """E = k (E_loc - l P / r), given the k subtasks' local energy and bits."""
    return local_mj - sending_mj(bits, power_w, rate)
