"""Calls a policy, whoever wrote it, and checks what it returns."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from whittle_common.base.arrays import Bools, Floats
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import TaskView
from whittle_common.plugins.loading import blaming, one_number_per_user, public_name
from whittle_common.policies.parameters import arguments_for
from whittle_common.policies.registry import NO_BID, POLICIES


class Caller:
    """One run's use of a policy: a class is made anew, with the run's parameters."""

    def __init__(self, name: str, policy: Any, params: Iterable[tuple[str, str]] = ()) -> None:
        self._culprit = f"policy {name!r}"
        arguments = arguments_for(self._culprit, policy, params)
        if isinstance(policy, type):
            with blaming(self._culprit):
                self._policy = policy(**arguments)
        else:
            self._policy = functools.partial(policy, **arguments) if arguments else policy

    def all_bids(self, tasks: TaskView) -> Floats:
        """A number per user, as the policy gave them."""
        # Idle rows hold zeros, and dividing by them is no fault of a policy's.
        with blaming(self._culprit), np.errstate(all="ignore"):
            returned = self._policy(tasks)
        return one_number_per_user(self._culprit, returned, len(tasks.slots_left))

    def bids(self, tasks: TaskView, able: Bools) -> tuple[Bools, Floats]:
        """Which of the able users bid, and their bids."""
        everybody = self.all_bids(tasks)
        bidding = able & (everybody != NO_BID)
        rows = bidding.nonzero()[0]
        bids = everybody[rows]
        if not np.isfinite(bids).all():
            row = rows[~np.isfinite(bids)][0]
            raise InputError(
                f"{self._culprit} bid {everybody[row]} for user {tasks.names[row]!r} in slot "
                f"{tasks.slot}; a bid is a finite number, or NO_BID"
            )
        return bidding, bids


def caller_of(scenario: Scenario) -> Caller:
    """Raises if the scenario's policy cannot be found, given its parameters, or made."""
    return Caller(public_name(scenario.policy), POLICIES.find(scenario.policy), scenario.params)


def check_policy(scenario: Scenario) -> None:
    """Raises if it cannot be found or given its parameters. None of it is called."""
    culprit = f"policy {public_name(scenario.policy)!r}"
    arguments_for(culprit, POLICIES.find(scenario.policy), scenario.params)
