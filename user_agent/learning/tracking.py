"""A learner for a deployed device, which is never told that its channel changed."""

import numpy as np

from common.arrays import Floats, Ints
from common.channel import GAUSSIAN_VARIANCE
from user_agent.learning.base import Learner, LearnerContext, learner

_LEVEL_VARIANCE = 0.02
"""Doubt about the starting guess, in mJ^2."""
_LEVEL_DRIFT = 1e-5
"""Added to that doubt each slot, so that the level never freezes."""
_JUMP_DEVIATIONS = 3.5
_LEVEL_SHARE_OF_JUMP = 0.1
_NOISE_MEMORY = 50


@learner("tracking")
class Tracking(Learner):
    """A Kalman filter on E = the device's lasting level + the channel's passing swing.

    A channel that is redrawn once in `coherence` slots on average survives a slot with
    probability 1 - 1/coherence, so the expected swing shrinks by just that factor. A surprise
    that noise cannot explain is taken for a jump, such as a deep fade, and believed at once.
    """

    def __init__(self, context: LearnerContext) -> None:
        super().__init__(context)
        users = len(context.start_mj)
        self._survival = 1 - 1 / context.scenario.coherence
        self._level, self._swing = context.start_mj.copy(), np.zeros(users)
        self._level_variance = np.full(users, _LEVEL_VARIANCE)
        self._swing_variance = np.full(users, GAUSSIAN_VARIANCE)
        self._covariance = np.zeros(users)
        self._noise_variance = np.full(users, np.mean(context.scenario.noise_variance))

    def observe(self, slot: int, rows: Ints, saving_mj: Floats) -> None:
        surprise = saving_mj - self._level[rows] - self._swing[rows]
        level, swing = self._level_variance[rows], self._swing_variance[rows]
        covariance, noise = self._covariance[rows], self._noise_variance[rows]
        doubt, squared = level + swing + 2 * covariance, surprise**2
        jump = squared * (squared > _JUMP_DEVIATIONS**2 * (doubt + noise))
        level, swing = level + _LEVEL_SHARE_OF_JUMP * jump, swing + jump
        with_level, with_swing = level + covariance, swing + covariance
        total = with_level + with_swing + noise
        self._level[rows] += with_level / total * surprise
        self._swing[rows] += with_swing / total * surprise
        self._level_variance[rows] = level - with_level**2 / total
        self._swing_variance[rows] = swing - with_swing**2 / total
        self._covariance[rows] = covariance - with_level * with_swing / total
        # Surprises larger than foreseen, on average, mean that the noise was underrated.
        ratio = np.minimum(squared / (doubt + noise), _JUMP_DEVIATIONS**2)
        self._noise_variance[rows] = noise * (1 + (ratio - 1) / _NOISE_MEMORY)

    def estimate(self, slot: int) -> Floats:
        survival = self._survival
        self._swing *= survival
        self._covariance *= survival
        self._swing_variance *= survival**2
        self._swing_variance += (1 - survival**2) * GAUSSIAN_VARIANCE
        self._level_variance += _LEVEL_DRIFT
        return self._level + self._swing
