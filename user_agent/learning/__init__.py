"""Learners: how a device estimates what a grant saves it."""

import numpy as np

from user_agent.learning import conjugate, swapping, tracking
from user_agent.learning.base import LEARNERS, Learner, LearnerContext, learner
from whittle_common.base.arrays import Floats, Ints, Keys
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.plugins.loading import blaming, one_number_per_user

__all__ = [
    "LEARNERS",
    "STILL_LEARNERS",
    "Learner",
    "LearnerContext",
    "conjugate",
    "learner",
    "make_learner",
    "swapping",
    "tracking",
]

LEARNERS.add("known", None)
LEARNERS.seal()

STILL_LEARNERS = ("known", "mle", "bayes", "bayes-mean")
"""Those that the mere passing of a slot does not change."""


def make_learner(scenario: Scenario, start_mj: Floats, keys: Keys) -> Learner | None:
    """The scenario's learner; None for `known`, which is told the truth."""
    kind = LEARNERS.find(scenario.learner)
    if kind is None:
        return None
    context = LearnerContext(scenario, start_mj.copy(), keys)
    built: Learner = kind(context) if scenario.learner in LEARNERS.built_in else _Plugin(context)
    return built


class _Plugin(Learner):
    """A user's learner, whose faults come out under its name."""

    def __init__(self, context: LearnerContext) -> None:
        super().__init__(context)
        self._culprit = f"learner {context.scenario.learner!r}"
        kind = LEARNERS.find(context.scenario.learner)
        if not (isinstance(kind, type) and issubclass(kind, Learner)):
            raise InputError(f"{self._culprit} must be a subclass of whittle_edge.Learner")
        with blaming(self._culprit):
            self._theirs = kind(context)

    def restart(self, rows: Ints) -> None:
        with blaming(self._culprit):
            self._theirs.restart(rows.copy())

    def observe(self, slot: int, rows: Ints, saving_mj: Floats) -> None:
        with blaming(self._culprit):
            self._theirs.observe(slot, rows, saving_mj)

    def estimate(self, slot: int) -> Floats:
        with blaming(self._culprit):
            returned = self._theirs.estimate(slot)
        estimates = one_number_per_user(self._culprit, returned, len(self.context.keys))
        if not np.isfinite(estimates).all():
            raise InputError(f"{self._culprit} gave an estimate that is not finite in slot {slot}")
        return estimates
