"""Follows a station's rules: runs its policy and its cloud rule, whoever wrote them."""

from functools import cached_property
from typing import Any

import numpy as np

from whittle_common.base.arrays import Bools
from whittle_common.base.errors import InputError
from whittle_common.model.tasks import Penalty, TaskView
from whittle_common.plugins.loading import Registry, split_file_spec
from whittle_common.policies.builtin import index_above_price
from whittle_common.policies.calling import Caller
from whittle_common.policies.parameters import parameters_of
from whittle_common.policies.penalties import PENALTIES, find_penalty
from whittle_common.policies.registry import POLICIES, Traits, traits_of
from whittle_common.policies.states import state_of
from whittle_common.protocol.messages import Offers, Rules


class Bidder:
    """Turns tasks into offers. The rules name plug-ins, which are found among what this agent has:
    built in, installed, or its own `--policy` and `--penalty`."""

    def __init__(self, rules: Rules, own_policy: str, own_penalty: str = "step") -> None:
        self.rules, self._own_policy = rules, own_policy
        self.penalty = penalty_under(rules, own_penalty)
        self._policy = None if rules.central else self._find(rules.policy)
        self.traits = Traits(central=True) if self._policy is None else traits_of(self._policy)
        self._caller: Caller | None = None
        self.is_built_in = self._policy is not None and rules.policy in POLICIES.built_in
        """Such a policy changes no input, so its arrays need no guard."""

    def prepare(self) -> Caller | None:
        """Make the policy ready, unless the server runs it. An agent's own rules may lack its
        parameters, so this waits for a server's rules, or for the first bid."""
        if self._caller is None and self._policy is not None:
            culprit = f"policy {self.rules.policy!r}"
            self._caller = Caller(culprit, self._policy, self.rules.params, self.traits.per_user)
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

    def wants_cloud(self, tasks: TaskView) -> Bools:
        """Who would buy the cloud in this slot, if it got no grant."""
        answers = self._cloud_rule.all_bids(tasks)
        going: Bools = answers == 1
        if len(odd := (~going & (answers != 0) & tasks.can_use_cloud).nonzero()[0]):
            raise InputError(
                f"the cloud rule of {self.rules.policy!r} gave {answers[odd[0]]} for user "
                f"{tasks.names[odd[0]]!r}; it must say True or False"
            )
        return going

    @cached_property
    def _cloud_rule(self) -> Caller:
        rule = self.traits.cloud
        if self.rules.central and self.rules.cloud_rule:
            rule = traits_of(self._find(self.rules.cloud_rule)).cloud
        rule = rule or index_above_price
        params = [pair for pair in self.rules.params if pair[0] in parameters_of(rule)]
        return Caller(f"the cloud rule of {self.rules.policy!r}", rule, params, per_user=True)

    def _find(self, announced: str) -> Any:
        return POLICIES.find(_own_name(POLICIES, announced, self._own_policy))


def penalty_under(rules: Rules, own_penalty: str) -> Penalty:
    return find_penalty(_own_name(PENALTIES, rules.penalty, own_penalty), rules.alpha)


def _own_name(registry: Registry, announced: str, own: str) -> str:
    """The name under which this agent has what a server announced."""
    if announced == registry.announced(own):
        return own
    # A server names its plug-ins; it never gets to choose a file for an agent to run.
    if not split_file_spec(announced):
        try:
            registry.find(announced)
        except InputError:
            pass
        else:
            return announced
    raise InputError(
        f"the server runs the {registry.kind} {announced!r}, which this agent lacks; "
        f"install it here, or give its file with --{registry.kind}"
    )
