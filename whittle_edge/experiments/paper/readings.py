"""Other ways to read the paper, under which a claim that fails as we read it is tried again."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from whittle_common.model.scenario import Scenario


@dataclass(frozen=True)
class Reading:
    """One departure from the reading of the figures."""

    name: str
    meaning: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    swaps: Mapping[str, str] = field(default_factory=dict)
    """Policies, learners and metrics that stand in for others."""

    def applied(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        swapped = {name: self.swaps.get(value, value) for name, value in settings.items()}
        return swapped | dict(self.settings)


OURS = Reading("", "")

_OF_SCHEDULING = (
    Reading(
        "the quadratic penalty",
        "A miss costs alpha x², as in the paper's theory.",
        {"penalty": "quadratic"},
    ),
    Reading(
        "the step penalty",
        "A miss costs alpha + 0.1 x², as in the paper's experiments.",
        {"penalty": "step"},
    ),
    Reading(
        "independent task shapes",
        "A task's duration and size are drawn separately, within the paper's bounds.",
        {"task_shape": "independent"},
    ),
    Reading(
        "tasks that need the edge",
        "Every task is too much for its device alone, and possible with the edge.",
        {"task_shape": "needs-edge"},
    ),
    Reading(
        "stlw-feasible as STLW",
        "A task that is already lost precedes no other.",
        swaps={"stlw": "stlw-feasible"},
    ),
)
_OF_LEARNING = (
    Reading(
        "bayes-mean as the Bayesian learner",
        "It bids on its posterior's mean, not on a draw.",
        swaps={"bayes": "bayes-mean"},
    ),
    Reading(
        "relative losses",
        "What learning loses counts as a share of the reward with a known saving.",
        swaps={"reward_lost": "reward_lost_share"},
    ),
)


def other_readings(base: Scenario, of_learning: bool) -> list[Reading]:
    readings = _OF_LEARNING if of_learning else _OF_SCHEDULING
    return [each for each in readings if each.swaps or base.replace(**each.settings) != base]
