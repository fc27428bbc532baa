"""Runs a policy and turns its numbers into offers, whoever wrote it."""

from typing import Any

import numpy as np

from whittle_common.base.arrays import Bools
from whittle_common.base.errors import InputError
from whittle_common.model.tasks import Penalty, TaskView
from whittle_common.plugins.loading import split_file_spec
from whittle_common.policies.calling import Caller
from whittle_common.policies.registry import POLICIES, Traits, traits_of
from whittle_common.policies.states import state_of
from whittle_common.protocol.messages import Offers, Rules


class Bidder:
    """The server's policy, found among what this agent has. `own_policy` is its `--policy`."""

    def __init__(self, rules: Rules, own_policy: str) -> None:
        self.rules = rules
        self.penalty = Penalty.named(rules.penalty, rules.alpha)
        self._policy = None if rules.central else _find(rules.policy, own_policy)
        self.traits = Traits(central=True) if self._policy is None else traits_of(self._policy)
        self._caller: Caller | None = None
        self.is_built_in = self._policy is not None and rules.policy in POLICIES.built_in
        """Such a policy keeps no state and changes no input, so it can be spared some calls."""

    def prepare(self) -> Caller | None:
        """Make the policy ready, unless the server runs it. An agent's own rules may lack its
        parameters, so this waits for a server's rules, or for the first bid."""
        if self._caller is None and self._policy is not None:
            self._caller = Caller(self.rules.policy, self._policy, self.rules.params)
        return self._caller

    def offers(self, tasks: TaskView, able: Bools) -> Offers:
        """`able` marks the users that have work and a link."""
        if (caller := self.prepare()) is None:
            return Offers(able, np.zeros(0), state=state_of(tasks))
        offers = Offers(*caller.bids(tasks, able))
        if tasks.width_hz is not None:
            offers.width_hz = tasks.width_hz[offers.bidding]
        if self.traits.needs_stlw_order:
            rows = offers.bidding.nonzero()[0]
            offers.slack, offers.subtasks = tasks.slack[rows], tasks.subtasks_left[rows]
        return offers


def _find(announced: str, own_policy: str) -> Any:
    if announced == POLICIES.announced(own_policy):
        return POLICIES.find(own_policy)
    # A server names its policy; it never gets to choose a file for an agent to run.
    if not split_file_spec(announced):
        try:
            return POLICIES.find(announced)
        except InputError:
            pass
    raise InputError(
        f"the server runs the policy {announced!r}, which this agent lacks; "
        "install it here, or give its file with --policy"
    )
