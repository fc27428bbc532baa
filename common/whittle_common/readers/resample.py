"""From radio measurements at their own times to one value a slot."""

import math

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.readers.cells.numbers import in_units

PACKET_BITS = 1500 * 8


def resample(
    path: str, times_s: Floats, values: Floats, slot_seconds: float, *, decibels: bool
) -> Floats:
    """Each slot's mean over time, a reading holding until the next and the first from time 0.

    Readings that share a time are averaged. NaN is no reading, and there must be one that is not.
    """
    distinct_s = np.unique(times_s)
    # The last reading lasts as long as a typical one, so that the log loops without a jolt.
    step_s = float(np.median(np.diff(distinct_s))) if len(distinct_s) > 1 else slot_seconds
    end = _length_in_slots(path, round(float(distinct_s[-1]) + step_s, 9), slot_seconds)

    read = ~np.isnan(values)
    starts_s, which = np.unique(times_s[read], return_inverse=True)
    levels = _mean(which, values[read], np.ones(len(which)), decibels)
    starts = in_units(starts_s, slot_seconds)
    # Cut at every reading and every slot's edge, and each piece has one slot and one level.
    cuts = np.union1d(starts[starts < end], np.arange(math.ceil(end)))
    level_of_piece = levels[np.maximum(np.searchsorted(starts, cuts, side="right") - 1, 0)]
    return _mean(cuts.astype(np.int64), level_of_piece, np.diff(cuts, append=end), decibels)


def delivery_rates(path: str, times_ms: Floats, slot_seconds: float) -> Floats:
    """Bits a second in each slot of a Mahimahi trace, which repeats from its last time."""
    period_ms = float(times_ms.max())
    slots = math.ceil(_length_in_slots(path, period_ms / 1000, slot_seconds))
    edges_ms = np.ceil(in_units(np.arange(slots + 1, dtype=np.float64) * slot_seconds, 0.001))
    laps, within_ms = np.divmod(edges_ms, period_ms)
    packets_before = laps * len(times_ms) + np.searchsorted(
        np.sort(times_ms % period_ms), within_ms
    )
    rates_bps: Floats = np.diff(packets_before) * PACKET_BITS / slot_seconds
    return rates_bps


def _length_in_slots(path: str, length_s: float, slot_seconds: float) -> float:
    slots = float(in_units(np.array(length_s), slot_seconds))
    if slots > limits.SLOTS:
        raise InputError(
            f"{path} spans {slots:,.0f} slots, past the limit of {limits.SLOTS:,}; "
            "check its first and last times, or raise --slot-seconds"
        )
    return max(slots, 1e-9)


def _mean(group: Ints, values: Floats, weights: Floats, decibels: bool) -> Floats:
    """Weighted means. In decibels, an outage takes away its share of the power."""
    live = np.isfinite(values)
    live_weight = np.bincount(group, weights * live)
    total = np.bincount(group, weights * np.where(live, values, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / live_weight
        if decibels:
            mean += 10 * np.log10(live_weight / np.bincount(group, weights))
    return np.where(live_weight > 0, mean, -np.inf)
