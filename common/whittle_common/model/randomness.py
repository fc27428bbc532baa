"""Random numbers as a pure function of (seed, user, purpose, slot).

Nothing here has state, so a user's draws are the same in any process, beside any other users.
The hash is the SplitMix64 finaliser.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from whittle_common.base.arrays import Floats, Ints, Keys
from whittle_common.base.errors import InputError

_MASK = 2**64 - 1
_DRAWS = 2**16
_GOLDEN = 0x9E3779B97F4A7C15
_SHIFTS = [np.array(places, np.uint64) for places in (30, 27, 31)]
_FACTORS = [np.array(odd, np.uint64) for odd in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)]


class Purpose(IntEnum):
    """Independent streams. The numbers are part of what a seed means: never change one."""

    CPU = 1
    CYCLES = 2
    BITS = 3
    POWER = 4
    DISTANCE = 5
    NOISE_LEVEL = 6
    ARRIVAL = 7
    SHAPE = 8
    FADING = 9
    SAVING = 10
    NOISE = 11
    LEARNER = 12
    TIE = 13
    LOG = 14
    WAYPOINT = 15
    SPEED = 16
    HANDOVER = 17
    BATTERY = 20
    HARVEST = 21
    POLICY = 22
    OWN_ARRIVALS = 23
    OWN_HANDOVER = 24


def _mix(state: Keys) -> Keys:
    """Scramble in place."""
    spare = state >> _SHIFTS[0]
    state ^= spare
    state *= _FACTORS[0]
    state ^= np.right_shift(state, _SHIFTS[1], out=spare)
    state *= _FACTORS[1]
    state ^= np.right_shift(state, _SHIFTS[2], out=spare)
    return state


def user_keys(seed: int, names: Sequence[str]) -> Keys:
    """One key per name, from which all of that user's draws follow."""
    text = np.array([name.encode() for name in names], dtype=np.bytes_)
    width = -(-text.itemsize // 8)
    words = text.astype(f"S{8 * width}").view("<u8").reshape(len(names), width)
    keys = _mix(np.full(len(names), (seed + 1) * _GOLDEN & _MASK, dtype=np.uint64))
    for word in words.T:
        # Padding is skipped, or a key would depend on the longest name beside it.
        keys = np.where(word != 0, _mix(keys ^ word), keys)
    return keys


def bits(keys: Keys, purpose: Purpose, slot: int | Ints = 0, draw: int = 0) -> Keys:
    """64 random bits per user. `draw` tells apart several draws of one slot."""
    stream = draw << 8 | purpose
    if isinstance(slot, int):
        return _mix(keys + np.uint64((stream << 40 | slot) * _GOLDEN & _MASK))
    counter = slot.astype(np.uint64) | np.uint64(stream << 40 & _MASK)
    return _mix(keys + counter * np.uint64(_GOLDEN))


def uniform(keys: Keys, purpose: Purpose, slot: int | Ints = 0, draw: int = 0) -> Floats:
    """Uniform draws strictly between 0 and 1."""
    state = bits(keys, purpose, slot, draw)
    state >>= np.uint64(12)
    draws = state.view(np.int64).astype(np.float64)
    draws += 0.5
    draws *= 2.0**-52
    return draws


def own_uniform(keys: Keys, purpose: Purpose, slot: int, draw: int) -> Floats:
    """`uniform` for a plug-in, whose `draw` may be anything."""
    if not (isinstance(draw, int | np.integer) and 0 <= draw < _DRAWS):
        raise InputError(f"a draw is a whole number from 0 to {_DRAWS - 1:,}, not {draw!r}")
    return uniform(keys, purpose, slot, int(draw))


def normal(keys: Keys, purpose: Purpose, slot: int | Ints = 0) -> Floats:
    """Standard normal draws, by Box and Muller's transform."""
    radius = np.sqrt(-2 * np.log(uniform(keys, purpose, slot)))
    return np.asarray(radius * _cosine(keys, purpose, slot))


def student(keys: Keys, purpose: Purpose, slot: int, freedom: Floats) -> Floats:
    """Draws from Student's t, by Bailey's generalisation of the same transform."""
    radius = np.sqrt(freedom * np.expm1(-2 / freedom * np.log(uniform(keys, purpose, slot))))
    return np.asarray(radius * _cosine(keys, purpose, slot))


def laplace(keys: Keys, purpose: Purpose, slot: int | Ints = 0) -> Floats:
    """Laplace draws with location 0 and scale 1."""
    centred = uniform(keys, purpose, slot) - 0.5
    return np.asarray(-np.sign(centred) * np.log1p(-2 * np.abs(centred)))


def _cosine(keys: Keys, purpose: Purpose, slot: int | Ints) -> Floats:
    return np.cos(np.pi * uniform(keys, purpose, slot, draw=1))
