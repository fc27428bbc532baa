"""Penalties by name: the model's two, or a function of the user's."""

import functools
from collections.abc import Callable

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import Penalty
from whittle_common.plugins.loading import Registry, blaming, public_name
from whittle_common.policies.parameters import parameters_of

PENALTIES = Registry("penalty", "whittle_edge.penalties")
PENALTIES.add("step", None)
PENALTIES.add("quadratic", None)
PENALTIES.seal()


class OwnPenalty(Penalty):
    """F(x) from a function of an array of positive x, which need not be whole numbers."""

    def __init__(self, culprit: str, function: Callable[[Floats], Floats]) -> None:
        super().__init__(step=np.nan, curvature=np.nan)
        self.culprit, self.function = culprit, function

    # What is worked out for one run is not kept for the next: the function may have changed.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __call__(self, unfinished: Ints | Floats) -> Floats:
        unfinished = np.asarray(unfinished, np.float64)
        cost, missed = np.zeros(unfinished.shape), unfinished > 0
        if missed.any():
            with blaming(self.culprit), np.errstate(all="ignore"):
                cost[missed] = self.function(unfinished[missed])
        if not (sound := (cost >= 0) & (cost < np.inf)).all():
            raise InputError(
                f"{self.culprit} gave {cost[~sound][0]} for {unfinished[~sound][0]:g} unfinished "
                "subtasks; a penalty is finite, and not negative"
            )
        return cost


def penalty_of(scenario: Scenario) -> Penalty:
    return find_penalty(scenario.penalty, scenario.alpha)


def find_penalty(spec: str, alpha: float) -> Penalty:
    """A function that has an argument `alpha` is given the setting of that name."""
    if (function := PENALTIES.find(spec)) is None:
        return Penalty.named(spec, alpha)
    if "alpha" in parameters_of(function):
        function = functools.partial(function, alpha=alpha)
    return OwnPenalty(f"penalty {public_name(spec)!r}", function)
