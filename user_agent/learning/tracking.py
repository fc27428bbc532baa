"""A learner for a deployed device, which is never told that its channel changed."""

import numpy as np

from user_agent.learning.base import Learner, LearnerContext, learner
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.channel import GAUSSIAN_VARIANCE

_LEVEL_VARIANCE = 0.02
"""Doubt about the starting guess, in mJ^2."""
_LEVEL_DRIFT = 1e-5
"""Added to that doubt each slot, so that the level never freezes."""
_JUMP_DEVIATIONS = 3.5
_NOISE_MEMORY = 50


@learner("tracking")
class Tracking(Learner):
    """A Kalman filter on E = the device's lasting level + the channel's passing swing.

    A channel that is redrawn once in `coherence` slots on average survives a slot with
    probability 1 - 1/coherence, so the expected swing shrinks by just that factor.

    A surprise that noise cannot explain is a jump, such as a deep fade. It is believed at once,
    kept out of the filter, and forgotten as fast as tasks end, since a fade lasts one task. More
    jumps in a row than a task has slots mean that the level itself has moved.
    """

    def __init__(self, context: LearnerContext) -> None:
        super().__init__(context)
        users, scenario = len(context.start_mj), context.scenario
        self._survival = 1 - 1 / scenario.coherence
        self._jump_survival = 1 - 2 / (scenario.max_duration + 1)
        self._level, self._swing = context.start_mj.copy(), np.zeros(users)
        self._jump, self._jumps_in_a_row = np.zeros(users), np.zeros(users, np.int64)
        self._level_variance = np.full(users, _LEVEL_VARIANCE)
        self._swing_variance = np.full(users, GAUSSIAN_VARIANCE)
        self._covariance = np.zeros(users)
        self._noise_variance = np.full(users, np.mean(scenario.noise_variance))

    def observe(self, slot: int, rows: Ints, saving_mj: Floats) -> None:
        surprise = saving_mj - self._level[rows] - self._swing[rows]
        covariance, noise = self._covariance[rows], self._noise_variance[rows]
        with_level = self._level_variance[rows] + covariance
        with_swing = self._swing_variance[rows] + covariance
        foreseen = with_level + with_swing + noise
        ratio = np.minimum(surprise**2 / foreseen, _JUMP_DEVIATIONS**2)
        jumped = ratio == _JUMP_DEVIATIONS**2
        in_a_row = (self._jumps_in_a_row[rows] + 1) * jumped
        moved = in_a_row > self.context.scenario.max_duration
        self._jumps_in_a_row[rows] = in_a_row * ~moved
        self._jump[rows] = surprise * (jumped & ~moved)

        trust = ~jumped / foreseen
        self._level[rows] += (with_level * trust + moved) * surprise
        self._swing[rows] += with_swing * trust * surprise
        self._level_variance[rows] += moved * noise - with_level**2 * trust
        self._swing_variance[rows] -= with_swing**2 * trust
        self._covariance[rows] = covariance - with_level * with_swing * trust
        # Surprises larger than foreseen, on average, mean that the noise was underrated.
        self._noise_variance[rows] = noise * (1 + (ratio - 1) / _NOISE_MEMORY)

    def estimate(self, slot: int) -> Floats:
        survival = self._survival
        self._jump *= self._jump_survival
        self._swing *= survival
        self._covariance *= survival
        self._swing_variance *= survival**2
        self._swing_variance += (1 - survival**2) * GAUSSIAN_VARIANCE
        self._level_variance += _LEVEL_DRIFT
        return self._level + self._swing + self._jump
