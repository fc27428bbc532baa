"""The paper's closed-form learners: the sample mean, and the normal-inverse-gamma posterior."""

import numpy as np

from user_agent.learning.base import Learner, LearnerContext, learner
from whittle_common.base.arrays import Floats, Ints
from whittle_common.model.randomness import Purpose, student

PRIOR_WEIGHT = 1.0
PRIOR_SHAPE = 1.0
PRIOR_SCALE = 1.0


@learner("mle")
class SampleMean(Learner):
    """The mean of the observations since the last redraw."""

    def __init__(self, context: LearnerContext) -> None:
        super().__init__(context)
        self._mean = context.start_mj.copy()
        self._count = np.zeros(len(self._mean))

    def restart(self, rows: Ints) -> None:
        self._mean[rows], self._count[rows] = self.context.start_mj[rows], 0

    def observe(self, slot: int, rows: Ints, saving_mj: Floats) -> None:
        self._count[rows] += 1
        self._mean[rows] += (saving_mj - self._mean[rows]) / self._count[rows]

    def estimate(self, slot: int) -> Floats:
        return self._mean


@learner("bayes-mean")
class PosteriorMean(Learner):
    """The mean of the posterior NIG(mu, lam, nu, phi), updated one observation at a time."""

    def __init__(self, context: LearnerContext) -> None:
        super().__init__(context)
        self.mu = context.start_mj.copy()
        self.lam = np.full(len(self.mu), PRIOR_WEIGHT)
        self.nu = np.full(len(self.mu), PRIOR_SHAPE)
        self.phi = np.full(len(self.mu), PRIOR_SCALE)

    def restart(self, rows: Ints) -> None:
        self.mu[rows] = self.context.start_mj[rows]
        self.lam[rows], self.nu[rows], self.phi[rows] = PRIOR_WEIGHT, PRIOR_SHAPE, PRIOR_SCALE

    def observe(self, slot: int, rows: Ints, saving_mj: Floats) -> None:
        surprise, lam = saving_mj - self.mu[rows], self.lam[rows]
        self.mu[rows] += surprise / (lam + 1)
        self.phi[rows] += lam * surprise**2 / (2 * (lam + 1))
        self.lam[rows] = lam + 1
        self.nu[rows] += 0.5

    def estimate(self, slot: int) -> Floats:
        return self.mu


@learner("bayes")
class PosteriorDraw(PosteriorMean):
    """A draw from that posterior after each observation: the paper's BL."""

    def __init__(self, context: LearnerContext) -> None:
        super().__init__(context)
        self._draw = context.start_mj.copy()

    def restart(self, rows: Ints) -> None:
        super().restart(rows)
        self._draw[rows] = self.mu[rows]

    def observe(self, slot: int, rows: Ints, saving_mj: Floats) -> None:
        super().observe(slot, rows, saving_mj)
        # Drawing the variance, then E given it, is drawing E from Student's t.
        nu = self.nu[rows]
        spread = student(self.context.keys[rows], Purpose.LEARNER, slot, 2 * nu)
        self._draw[rows] = self.mu[rows] + np.sqrt(self.phi[rows] / (nu * self.lam[rows])) * spread

    def estimate(self, slot: int) -> Floats:
        return self._draw
