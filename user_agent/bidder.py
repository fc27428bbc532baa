"""Runs a policy and turns its numbers into offers, whoever wrote it."""

from typing import Any

import numpy as np

from whittle_common.base.arrays import Bools
from whittle_common.base.errors import InputError
from whittle_common.base.plugins import blaming, one_number_per_user, public_name, split_file_spec
from whittle_common.model.tasks import Penalty, TaskView
from whittle_common.policies.builtin import PRECEDENCE_POLICIES
from whittle_common.policies.registry import NO_BID, POLICIES
from whittle_common.protocol.messages import Offers, Rules


class Bidder:
    """The server's policy, found among what this agent has. `own_policy` is its `--policy`."""

    def __init__(self, rules: Rules, own_policy: str) -> None:
        self.rules = rules
        self.penalty = Penalty.named(rules.penalty, rules.alpha)
        self._culprit = f"policy {rules.policy!r}"
        found = _find(rules.policy, own_policy)
        with blaming(self._culprit):
            self._policy = found() if isinstance(found, type) else found

    def offers(self, tasks: TaskView, able: Bools) -> Offers:
        """`able` marks the users that have work and a link."""
        # Idle rows hold zeros, and dividing by them is no fault of a policy's.
        with blaming(self._culprit), np.errstate(all="ignore"):
            returned = self._policy(tasks)
        bids = one_number_per_user(self._culprit, returned, len(able))
        bidding = able & (bids != NO_BID)
        rows = bidding.nonzero()[0]
        offers = Offers(bidding, bids[rows])
        if not np.isfinite(offers.bids).all():
            row = rows[~np.isfinite(offers.bids)][0]
            raise InputError(
                f"{self._culprit} bid {bids[row]} for user {tasks.names[row]!r} in slot "
                f"{tasks.slot}; a bid is a finite number, or NO_BID"
            )
        if self.rules.policy in PRECEDENCE_POLICIES:
            offers.slack, offers.subtasks = tasks.slack[rows], tasks.subtasks_left[rows]
        return offers


def _find(announced: str, own_policy: str) -> Any:
    if announced == public_name(own_policy):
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
