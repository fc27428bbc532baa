"""Penalties by name: the model's two, or a function of the user's."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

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


@dataclass(frozen=True)
class OwnPenalty(Penalty):
    """F(x) from a function of an array of positive x, which need not be whole numbers."""

    culprit: str
    function: Callable[[Floats], Floats]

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
    return OwnPenalty(np.nan, np.nan, f"penalty {public_name(spec)!r}", function)
