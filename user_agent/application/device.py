"""A device with real work as a state machine: submissions, answers and the time go in.

After any calls, call `advance`. Then run the share that it returns on the device's own thread,
send what `take_outgoing` returns, and call it again when `due` comes.
"""

import dataclasses
import math

from user_agent.application.accounts import Accounts
from user_agent.application.backlog import Backlog
from user_agent.application.bidding import DeadlineBids, PolicyBids
from user_agent.application.costs import EnergyModel, Journeys
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.grants import Grants
from user_agent.application.offloading import Offloading
from user_agent.application.own_work import OwnWork
from user_agent.application.planning import Prospect, Standing, survey
from user_agent.application.submissions import Chunk, Submission
from user_agent.fleet.bidder import Bidder
from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.messages import Offers, Rules
from whittle_common.protocol.work import DEADLINES_FIRST, Answer, FromDevice, FromStation
from whittle_common.work.batches import BatchResult, Loss

_LOOKS_PER_DEADLINE = 4
_SHORTEST_LOOK_S = 0.02
"""Plans go stale with nothing happening, so they are made again as a deadline nears."""


class Device:
    def __init__(self, name: str, scenario: Scenario, model: EnergyModel, now: float) -> None:
        self.name, self._own_policy = name, scenario.policy
        self.accounts = Accounts(name, scenario, model, now)
        self.backlog = Backlog(self.accounts.settle)
        self.own_work = OwnWork(self.backlog)
        self.journeys = Journeys(model.uplink_bps)
        self.reach: EdgeEstimate | None = None
        """None while the edge cannot be had."""
        self.due = math.inf
        self.fault: InputError | None = None
        """Of a plug-in policy. The driver is to leave the cell, and the work to go on here."""
        self._lending = Offloading(self.backlog)
        self._grants: Grants | None = None
        self._offered: EdgeEstimate | None = None
        self.adopt(Rules.of(scenario), 1.0)

    def adopt(self, rules: Rules, pace_s: float | None) -> None:
        if pace_s is None:
            raise InputError("real work needs a wall clock: start the server with --handlers")
        self.accounts.adopt(rules, pace_s)
        self._by_policy = PolicyBids(self.name, Bidder(rules, self._own_policy), self.accounts)
        self._by_deadline = DeadlineBids() if rules.policy == DEADLINES_FIRST else None

    def stream_opened(self, handlers: tuple[str, ...]) -> None:
        """The edge is in reach once its terms arrive."""
        self._grants, self._offered = Grants(), EdgeEstimate(handlers, self.journeys, 0)

    def stream_lost(self) -> None:
        grants, self._grants, self.reach = self._grants, None, None
        self.journeys.free_at = -math.inf
        for share in grants.claimed.values() if grants else ():
            self.back_from_edge(share, Loss.CUT_OFF, 0, 0)

    def receive(self, message: FromStation, now: float) -> None:
        assert self._grants is not None and self._offered is not None
        if isinstance(message, Answer):
            if share := self._grants.answered(message.grant):
                self._catch_up(now)
                self.back_from_edge(share, message.outcome, message.held_s, now)
            return
        self._grants.hear(message, now)
        if self.reach is None or self.reach.servers != message.servers:
            servers = message.servers
            self.reach = dataclasses.replace(self._offered, servers=servers) if servers else None

    def take_outgoing(self) -> list[FromDevice]:
        if self._grants is None:
            return []
        outgoing, self._grants.outgoing = self._grants.outgoing, []
        return outgoing

    def back_from_device(
        self, share: Chunk, outcome: BatchResult, cause: BaseException | None, now: float
    ) -> None:
        self._catch_up(now)
        if outcome.results and share not in self.own_work.hung:
            share.first.costs.ran_here(outcome.busy_s / len(outcome.results), now)
        self.own_work.ended(share)
        self.backlog.back_from_device(share, outcome, cause)

    def back_from_edge(
        self, share: Chunk, outcome: BatchResult | Loss, held_s: float, now: float
    ) -> None:
        size_bytes, costs = self._lending.shares.pop(share), share.first.costs
        if isinstance(outcome, BatchResult) and (count := len(outcome.results)):
            results_bytes = sum(map(len, outcome.results))
            costs.edge.add(outcome.busy_s / count, now)
            costs.result_bytes = results_bytes / count
            self.journeys.made(size_bytes + results_bytes, share.began, now - held_s)
            self.accounts.credit(share, size_bytes, count)
        elif outcome is Loss.EXPIRED:
            self.journeys.made(size_bytes, share.began, now - held_s)
        self.backlog.back_from_edge(share, outcome)

    def advance(self, now: float) -> Chunk | None:
        """Returns work for the device's own thread, if it is to begin some."""
        self._catch_up(now)
        own, begun = self.own_work, None
        own.watch(now)
        prospects = self._survey(now)
        if own.share is None and (begun := own.begin(prospects, self.reach, now)):
            prospects = self._survey(now)
        self.due = min(self.backlog.due, own.due)
        if self._grants is not None:
            self._trade(self._grants, prospects, now)
        if prospects and self.reach is not None:
            look_s = max((self.backlog.due - now) / _LOOKS_PER_DEADLINE, _SHORTEST_LOOK_S)
            self.due = min(self.due, now + look_s)
        return begun

    def offers_for_slot(self, prices: Floats, now: float) -> Offers:
        """For a station that takes no standing bids."""
        self._catch_up(now)
        prospects = self._survey(now)
        chosen = [p for p in self._choose(prospects, now) if p.submission.sendable]
        if self.reach is None or not chosen:
            return Offers.none(1)
        return self._by_policy.offers(chosen[0], prospects, self.reach, prices, now)

    def lend_for_slot(self, now: float) -> Chunk | None:
        self._catch_up(now)
        chosen = self._choose(self._survey(now), now)
        return self._lending.lend(chosen, self.reach, now) if self.reach else None

    def _catch_up(self, now: float) -> None:
        self.accounts.advance(now)
        self.backlog.advance(now)

    def _survey(self, now: float) -> list[Prospect]:
        return survey(self.backlog, self.reach, self.own_work.free_at(now), now)

    def _choose(self, prospects: list[Prospect], now: float) -> list[Prospect]:
        if self.reach is None:
            return []
        return self._lending.choose(prospects, self.reach, self._is_better_sent, now)

    def _is_better_sent(self, submission: Submission) -> bool:
        """For work that the device could finish. Any other policy weighs that for itself."""
        if self._by_deadline is None or submission.handler.on_device != submission.handler.at_edge:
            return True
        # What the device may be stuck on is sent whatever it costs.
        is_stuck = submission.for_edge and self.own_work.is_late
        return bool(is_stuck) or self.accounts.saving_mj(submission, 1) > 0

    def _trade(self, grants: Grants, prospects: list[Prospect], now: float) -> None:
        reach, lending, chosen = self.reach, self._lending, self._choose(prospects, now)
        if reach is None:
            return
        value = self._bid(chosen[0], prospects, reach, grants, now) if chosen else None
        if value is None:
            chosen = []
        while grants.unused:
            share = lending.lend(chosen, reach, now)
            budget_s = 2 * max(reach.batch_s, share.expected_s) if share else 0
            grants.use(share, lending.shares[share] if share else 0, budget_s, now)
        lost = set()
        if chosen and chosen[0].standing is not Standing.DOOMED:
            lost = {p.submission for p in prospects if p.standing is Standing.DOOMED}
        grants.release_unless(lambda share: share.is_of_use(lost))
        grants.stand(value, lending.batches_wanted(chosen, reach, now))
        self.due = min(self.due, lending.due)

    def _bid(
        self,
        lead: Prospect,
        prospects: list[Prospect],
        reach: EdgeEstimate,
        grants: Grants,
        now: float,
    ) -> float | None:
        if self._by_deadline is not None:
            return self._by_deadline.bid(lead, grants.station_ahead_s)
        self.due = min(self.due, now + self.accounts.pace_s)
        try:
            bids = self._by_policy.offers(lead, prospects, reach, grants.prices, now).bids
        except InputError as error:
            self.fault = error
            return None
        return float(bids[0]) if len(bids) else None
