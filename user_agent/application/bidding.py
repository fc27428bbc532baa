"""One number for all of a device's submissions: planned in seconds, or by the server's policy."""

import numpy as np

from user_agent.application.accounts import Accounts
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.planning import Prospect, Standing
from user_agent.fleet.bidder import Bidder
from whittle_common.base import limits
from whittle_common.base.arrays import Floats
from whittle_common.model.tasks import TaskView
from whittle_common.protocol.messages import Offers

_LEVELS = {Standing.NEEDY: 0.5, Standing.SAFE: 1e-9, Standing.DOOMED: 1e-12}
"""On the scale of `finish`, so that modelled users and applications can share a cell."""
_NEED_WEIGHT = 6.0
_FARTHEST_S = 1e9
_STEP_S = 0.04
"""A bid is not replaced for less than this."""


class DeadlineBids:
    """Earliest deadline is best while all can be served, and least need when not: so both count.

    A second of the edge's time that a job needs weighs like several seconds of its deadline.
    """

    def __init__(self) -> None:
        self._standing, self._turn_s = Standing.DOOMED, -1.0

    def bid(self, lead: Prospect, station_ahead_s: float) -> float:
        turn_s = lead.submission.deadline + station_ahead_s + _NEED_WEIGHT * lead.need_s
        if lead.standing is not self._standing or abs(turn_s - self._turn_s) > _STEP_S:
            self._standing, self._turn_s = lead.standing, turn_s
        return _LEVELS[self._standing] * (1 - min(self._turn_s, _FARTHEST_S) / (10 * _FARTHEST_S))


class PolicyBids:
    """The work that is due with the most pressing submission, as a task of the model."""

    def __init__(self, name: str, bidder: Bidder, accounts: Accounts) -> None:
        self._names, self._bidder, self._accounts = [name], bidder, accounts
        self._made_for: tuple[int, int] | None = None
        self._offers = Offers.none(1)

    def offers(
        self,
        lead: Prospect,
        prospects: list[Prospect],
        reach: EdgeEstimate,
        prices: Floats,
        now: float,
    ) -> Offers:
        """A policy is asked once a slot, and when another submission takes the lead."""
        if (occasion := (self._accounts.slot, lead.submission.number)) != self._made_for:
            view = self._view(lead, prospects, reach, prices, now)
            self._made_for, self._offers = occasion, self._bidder.offers(view, view.slots_left > 0)
        return self._offers

    def _view(
        self,
        lead: Prospect,
        prospects: list[Prospect],
        reach: EdgeEstimate,
        prices: Floats,
        now: float,
    ) -> TaskView:
        accounts, submission, bidder = self._accounts, lead.submission, self._bidder
        pace_s, costs = accounts.pace_s, submission.costs
        time_left_s = submission.deadline - now - reach.delay_s
        work_s, items, queued = 0.0, 0, 0
        for other in prospects:
            due_later = other.submission.deadline > submission.deadline + pace_s
            if other is lead or not (due_later or other.standing is Standing.DOOMED):
                count = len(other.span) * other.submission.left
                work_s, items = work_s + count * other.submission.costs.as_if_here_s, items + count
            else:
                queued += len(other.span)
        tau = int(min(max(time_left_s / pace_s, 1), limits.SLOTS))
        # Whole slots must not hide that the device cannot finish alone.
        b = max(accounts.subtasks(work_s), tau + 1 if lead.standing is Standing.NEEDY else 1)
        in_a_slot = pace_s / max(costs.edge.typical, reach.link_s(submission))
        # The device works on beside the edge. Never below 2, or one slow batch would end the
        # bidding, and with it the measuring.
        k = int(min(max(1 + in_a_slot * b / items, 2), limits.SPEEDUP))
        saving_mj = accounts.saving_mj(submission, min(in_a_slot, items))
        taus, bs, ks, queues = (np.array([value]) for value in (tau, b, k, queued))
        terms = (bidder.penalty, bidder.rules.discount, prices, accounts.last)
        belief, servers = np.array([saving_mj]), bidder.rules.servers
        return TaskView(accounts.slot, self._names, taus, bs, ks, queues, belief, *terms, servers)
