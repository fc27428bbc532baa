"""Calls a policy or a cloud rule, whoever wrote it, and checks what it returns."""

import functools
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from whittle_common.base.arrays import Bools, Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import ByCell, TaskView
from whittle_common.plugins.loading import blaming, one_number_per_user, public_name
from whittle_common.policies.cell_views import cell_views
from whittle_common.policies.parameters import arguments_for
from whittle_common.policies.penalties import penalty_of
from whittle_common.policies.registry import NO_BID, POLICIES, traits_of

Scope = Literal["map", "cell", "user"]


class CannotSpanCells(Exception):
    """A policy that may keep state read a cell's prices or servers, in a view of many cells."""


def instance_of(culprit: str, plugin: Any, **arguments: Any) -> Any:
    """What to call in each slot: a class is made anew, and a function is given its arguments."""
    if not isinstance(plugin, type):
        return functools.partial(plugin, **arguments) if arguments else plugin
    with blaming(culprit):
        return plugin(**arguments)


class Caller:
    """One run's use of a function of the tasks, with the run's parameters.

    A view of many cells is passed in pieces of the `scope`: whole, by cell, or by user. Unless
    it is `per_user`, a class has an instance for each piece.
    """

    def __init__(
        self, culprit: str, plugin: Any, params: Iterable[tuple[str, str]], per_user: bool
    ) -> None:
        self._culprit, self._per_user = culprit, per_user
        self.scope: Scope = "map" if per_user else "cell"
        arguments = arguments_for(culprit, plugin, params)
        self._make = functools.partial(instance_of, culprit, plugin, **arguments)
        self.function = self._make()
        self._of_piece: dict[int, Any] = {}

    def all_bids(self, tasks: TaskView) -> Floats:
        """A number per user, as the function gave them."""
        # Idle rows hold zeros, and dividing by them is no fault of a policy's.
        with blaming(self._culprit), np.errstate(all="ignore"):
            if tasks.cells is None:
                return self._checked(self.function(tasks), tasks)
            if self.scope == "map":
                if (numbers := self._whole(tasks)) is not None:
                    return numbers
                self.scope = "cell" if self._per_user else "map"
            if self.scope != "map":
                groups = tasks.cells if self.scope == "cell" else np.arange(len(tasks.cells))
                return self._in_pieces(tasks, groups)
        raise CannotSpanCells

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

    def _whole(self, tasks: TaskView) -> Floats | None:
        """None if the function reached for what differs by cell, even if it caught the error."""
        terms: tuple[object, ...] = (tasks.prices, tasks.servers)
        by_cell = [each for each in terms if isinstance(each, ByCell)]
        try:
            returned = self.function(tasks)
        except Exception:
            if not any(each.was_used for each in by_cell):
                raise
        return None if any(each.was_used for each in by_cell) else self._checked(returned, tasks)

    def _in_pieces(self, tasks: TaskView, groups: Ints) -> Floats:
        numbers = np.empty(len(tasks.slots_left))
        for piece, rows, view in cell_views(tasks, groups):
            if piece not in self._of_piece:
                keeps_state = self._of_piece and not self._per_user
                self._of_piece[piece] = self._make() if keeps_state else self.function
            numbers[rows] = self._checked(self._of_piece[piece](view), view)
        return numbers

    def _checked(self, returned: Any, tasks: TaskView) -> Floats:
        return one_number_per_user(self._culprit, returned, len(tasks.slots_left))


def caller_of(scenario: Scenario) -> Caller:
    """Raises if the scenario's policy cannot be found, given its parameters, or made."""
    culprit, policy = f"policy {public_name(scenario.policy)!r}", POLICIES.find(scenario.policy)
    return Caller(culprit, policy, scenario.params, traits_of(policy).per_user)


def check_policy(scenario: Scenario) -> None:
    """Raises if it or the penalty cannot be found, or it lacks parameters. Neither is called."""
    culprit = f"policy {public_name(scenario.policy)!r}"
    arguments_for(culprit, POLICIES.find(scenario.policy), scenario.params)
    penalty_of(scenario)
