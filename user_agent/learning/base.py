"""What every learner offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from whittle_common.base.arrays import Floats, Ints, Keys
from whittle_common.model.randomness import Purpose, uniform
from whittle_common.model.scenario import Scenario
from whittle_common.plugins.loading import Registry

LEARNERS = Registry("learner", "whittle_edge.learners")


@dataclass(frozen=True)
class LearnerContext:
    """What a learner is told of its users before the first slot."""

    scenario: Scenario
    """The run's settings."""
    start_mj: Floats
    """Each user's guess before any observation."""
    keys: Keys
    """Internal. For `uniform`."""

    def uniform(self, slot: int, draw: int = 0) -> Floats:
        """A random number per user that is the same wherever that user is hosted."""
        return uniform(self.keys, Purpose.LEARNER, slot, draw)


class Learner(ABC):
    """Estimates the saving of a grant for an array of users. `rows` are positions in it."""

    def __init__(self, context: LearnerContext) -> None:
        self.context = context

    def restart(self, rows: Ints) -> None:  # noqa: B027 (a learner may ignore the signal)
        """These users' true savings were drawn anew."""

    @abstractmethod
    def observe(self, slot: int, rows: Ints, saving_mj: Floats) -> None:
        """These users were granted, and measured these savings."""

    @abstractmethod
    def estimate(self, slot: int) -> Floats:
        """Every user's estimate. Called once a slot, before the bids."""


_LearnerType = TypeVar("_LearnerType", bound=type)


def learner(name: str) -> Callable[[_LearnerType], _LearnerType]:
    """Register a Learner class under a name."""

    def register(kind: _LearnerType) -> _LearnerType:
        LEARNERS.add(name, kind)
        return kind

    return register
