"""Prior swapping: a Metropolis-Hastings chain that turns the NIG posterior into the true one."""

from collections.abc import Callable

import numpy as np

from user_agent.learning.base import LearnerContext, learner
from user_agent.learning.conjugate import PRIOR_WEIGHT, PosteriorMean
from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.channel import GAUSSIAN_VARIANCE, LAPLACE_SCALE
from whittle_common.plugins.loading import Registry, blaming, one_number_per_user

PRIORS = Registry("prior", "whittle_edge.priors")
# The built-in priors are densities of the distance from a user's starting guess.
PRIORS.add("gaussian", lambda off_mj: off_mj * off_mj / (-2 * GAUSSIAN_VARIANCE))
PRIORS.add("laplace", lambda off_mj: np.abs(off_mj) / -LAPLACE_SCALE)
PRIORS.seal()

# Half-widths of the random walk: about two posterior deviations, where such a walk mixes best.
_SAVING_STEP_MJ = 0.6
_LOG_VARIANCE_STEP = 1.5


def _log_prior(context: LearnerContext) -> Callable[[Floats], Floats]:
    scenario = context.scenario
    name = scenario.prior or ("gaussian" if scenario.savings == "gaussian" else "laplace")
    density: Callable[[Floats], Floats] = PRIORS.find(name)
    if name in PRIORS.built_in:
        return lambda saving_mj: density(saving_mj - context.start_mj)

    def checked(saving_mj: Floats) -> Floats:
        culprit = f"prior {name!r}"
        with blaming(culprit):
            returned = density(saving_mj.copy())
        values = one_number_per_user(culprit, returned, len(saving_mj))
        if not (values < np.inf).all():
            raise InputError(
                f"{culprit} returned NaN or infinity; return -inf where it has no mass"
            )
        return values

    return checked


@learner("psbl")
class PriorSwapping(PosteriorMean):
    """Each slot, the mean of a few more steps of a chain over (E, log variance)."""

    def __init__(self, context: LearnerContext) -> None:
        super().__init__(context)
        self._log_prior = _log_prior(context)
        self._saving = context.start_mj.copy()
        self._log_variance = np.zeros(len(self.mu))

    def restart(self, rows: Ints) -> None:
        super().restart(rows)
        self._saving[rows], self._log_variance[rows] = self.mu[rows], 0

    def estimate(self, slot: int) -> Floats:
        steps = self.context.scenario.chain_steps
        total = np.zeros(len(self.mu))
        with np.errstate(all="ignore"):
            height = self._log_target(self._saving, self._log_variance)
            for step in range(steps):
                # One draw has bits enough for both proposals and the verdict.
                verdict = self.context.uniform(slot, step)
                saving = _stepped(self._saving, _SAVING_STEP_MJ, verdict)
                log_variance = _stepped(self._log_variance, _LOG_VARIANCE_STEP, verdict)
                proposed = self._log_target(saving, log_variance)
                # A chain that starts outside the prior's support walks freely until it is in.
                moved = (~(np.log(verdict, out=verdict) >= proposed - height)).nonzero()[0]
                self._saving[moved] = saving[moved]
                self._log_variance[moved] = log_variance[moved]
                height[moved] = proposed[moved]
                total += self._saving
        return total / steps

    def _log_target(self, saving: Floats, log_variance: Floats) -> Floats:
        """NIG posterior x true prior / NIG prior, up to a constant, as a density in log variance.

        The true prior keeps the NIG's inverse gamma for the variance, so that part cancels.
        """
        spread, spare = saving - self.mu, saving - self.context.start_mj
        spread *= spread
        spread *= self.lam
        spare *= spare
        spare *= PRIOR_WEIGHT
        spread -= spare
        spread *= 0.5
        spread += self.phi
        spread *= np.exp(np.negative(log_variance, out=spare), out=spare)
        height: Floats = self._log_prior(saving) - self.nu * log_variance
        height -= spread
        return height


def _stepped(place: Floats, most: float, draw: Floats) -> Floats:
    """A step of up to `most` either way, by a uniform draw's first 14 bits. It keeps the rest."""
    draw *= 2.0**14
    step = np.floor(draw)
    draw -= step
    step += 0.5 - 2**13
    step *= most * 2**-13
    step += place
    return step
