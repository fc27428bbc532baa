"""One number for all of a device's submissions: planned in seconds, or by the server's policy."""

import numpy as np

from user_agent.application.accounts import Accounts
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.planning import Prospect
from user_agent.application.submissions import Submission
from user_agent.fleet.bidder import Bidder
from whittle_common.base import limits
from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import TaskView
from whittle_common.protocol.messages import Offers, Rules
from whittle_common.protocol.work import Standing, deadline_bid, turn_s

_STEP_S, _STEP_PER_LAG = 0.045, 10
"""A bid is not replaced for less than this. A busy device cannot afford as many messages."""


class Bidding:
    """A device's bids under one station's rules."""

    def __init__(self, name: str, scenario: Scenario, accounts: Accounts) -> None:
        self._names, self._own_policy, self._accounts = [name], scenario.policy, accounts
        self._lead: tuple[Submission | None, Standing, float] = (None, Standing.DOOMED, -1.0)
        self._offers = Offers.none(1)
        self.last_value: float | None = None
        """Of work that could still be finished."""
        self.adopt(Rules.of(scenario), accounts.pace_s)

    def adopt(self, rules: Rules, pace_s: float | None) -> None:
        if pace_s is None:
            raise InputError("real work needs a wall clock: start the server with --handlers")
        self._accounts.adopt(rules, pace_s)
        self._bidder = Bidder(rules, self._own_policy)
        self.plans_in_seconds = self._bidder.traits.plans_in_seconds
        self._made_for: tuple[int, int] | None = None

    def value(
        self,
        lead: Prospect,
        prospects: list[Prospect],
        edge: EdgeEstimate,
        prices: Floats,
        station_ahead_s: float,
        now: float,
    ) -> float | None:
        """The standing bid. Raises InputError if a plug-in does."""
        if self.plans_in_seconds:
            submission, standing, old_s = self._lead
            is_one = len(lead.submission.items) == 1 and not lead.submission.follow_s
            new_s = turn_s(lead.submission.deadline + station_ahead_s, lead.need_s, is_one)
            is_new = submission is None or not submission.is_open
            step_s = 0.005 if is_new else _STEP_S + _STEP_PER_LAG * edge.lag_s
            if lead.standing is not standing or abs(new_s - old_s) > step_s:
                self._lead = (lead.submission, lead.standing, new_s)
            value: float | None = deadline_bid(*self._lead[1:])
        else:
            bids = self.offers(lead, prospects, edge, prices, now).bids
            value = float(bids[0]) if len(bids) else None
        if lead.standing is not Standing.DOOMED:
            self.last_value = value
        return value

    def offers(
        self,
        lead: Prospect,
        prospects: list[Prospect],
        edge: EdgeEstimate,
        prices: Floats,
        now: float,
    ) -> Offers:
        """A policy is asked once a slot, and when another submission takes the lead."""
        if (occasion := (self._accounts.slot, lead.submission.number)) != self._made_for:
            view = self._view(lead, prospects, edge, prices, now)
            self._made_for, self._offers = occasion, self._bidder.offers(view, view.slots_left > 0)
        return self._offers

    def _view(
        self,
        lead: Prospect,
        prospects: list[Prospect],
        edge: EdgeEstimate,
        prices: Floats,
        now: float,
    ) -> TaskView:
        """The work that is due with the most pressing submission, as a task of the model."""
        accounts, submission, bidder = self._accounts, lead.submission, self._bidder
        pace_s = accounts.pace_s
        time_left_s = submission.deadline - now - edge.delay_s
        work_s, items, queued = submission.follow_s * submission.costs.speedup, 0, 0
        for other in prospects:
            due_later = other.submission.deadline > submission.deadline + pace_s
            if other is lead or not (due_later or other.standing is Standing.DOOMED):
                count = len(other.span) * other.submission.left
                work_s, items = work_s + count * other.submission.as_if_here_s, items + count
            else:
                queued += len(other.span)
        in_hand_s = prospects[0].begins_at - now if submission.runs_here else 0.0
        tau = int(min(max(time_left_s / pace_s, 1), limits.SLOTS))
        # Whole slots must not hide that the device cannot finish alone.
        least = tau + 1 if lead.standing is Standing.NEEDY else 1
        b = max(accounts.subtasks(work_s + in_hand_s), least)
        in_a_slot = pace_s / max(submission.edge_s, edge.link_s(submission))
        # The device works on beside the edge. Never below 2, or one slow chunk would end the
        # bidding, and with it the measuring.
        k = int(min(max(1 + in_a_slot * b / items, 2), limits.SPEEDUP))
        saving_mj = accounts.saving_mj(submission, min(in_a_slot, items))
        taus, bs, ks, queues = (np.array([value]) for value in (tau, b, k, queued))
        terms = (bidder.penalty, bidder.rules.discount, prices, accounts.last)
        belief, servers = np.array([saving_mj]), bidder.rules.servers
        return TaskView(accounts.slot, self._names, taus, bs, ks, queues, belief, *terms, servers)
