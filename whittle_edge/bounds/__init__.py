"""Upper bounds on what any policy can achieve: `hindsight`, and the paper's `relaxed`."""

from collections.abc import Collection

import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.model.options import Option, options_in
from whittle_common.model.tasks import Penalty
from whittle_common.model.world import World


class BoundDeclined(InputError):
    """A bound does not apply to this scenario. The message says why."""


def listed(options: Collection[Option]) -> str:
    *others, last = (option for option in Option if option in options)
    return f"{', '.join(others)} and {last}" if others else last


def check_options(world: World, takes: Collection[Option], whose: str) -> None:
    """Whatever a bound does not list is declined, so that a new option cannot make it false."""
    if others := options_in(world) - set(takes):
        raise BoundDeclined(f"{whose} model lacks {listed(others)}")


def check_rising(penalty: Penalty, most_subtasks: int) -> None:
    if (np.diff(penalty(np.arange(most_subtasks + 1))) < 0).any():
        raise BoundDeclined("it needs a penalty that never falls as more work is left")
