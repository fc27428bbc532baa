"""A device with real work as a state machine: submissions, answers and the time go in.

After any calls, call `advance`. Then run the chunk that it returns on the device's own thread,
send what each link's `take_outgoing` returns, and call it again when `due` comes.
"""

import math
import zlib
from collections.abc import Callable, Collection

from user_agent.application.accounts import Accounts
from user_agent.application.backlog import Backlog
from user_agent.application.bidding import Bidding
from user_agent.application.costs import Costs, EnergyModel, LinkEstimate
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.edge_link import EdgeLink
from user_agent.application.outcomes import Cause, Outcome, Timings
from user_agent.application.own_work import OwnWork
from user_agent.application.planning import Prospect, cause_of_miss, survey
from user_agent.application.stages import Sequel, Stages
from user_agent.application.submissions import Chunk, Submission
from user_agent.application.trading import Trading
from whittle_common.base.arrays import Floats
from whittle_common.base.errors import HandlerError, InputError
from whittle_common.model.scenario import Scenario
from whittle_common.protocol.messages import Offers
from whittle_common.protocol.work import Answer, FromStation
from whittle_common.work.batches import BatchResult, Loss
from whittle_common.work.handlers import Handler

_SHORTEST_LOOK_S = 0.02


class Device:
    """All that an Agent decides. Its drivers are the gRPC shell and virtual time."""

    def __init__(
        self, name: str, scenario: Scenario, model: EnergyModel, now: float, speedup: float = 4
    ) -> None:
        self.name, self._scenario, self._model, self._speedup = name, scenario, model, speedup
        self.accounts = Accounts(name, scenario, model, now)
        self.backlog = Backlog(self.accounts.settle, self._cause_of_miss)
        self.own_work = OwnWork(self.backlog)
        self.edges: list[EdgeEstimate] = []
        """The stations that are within reach."""
        self.due = math.inf
        self.fault: InputError | None = None
        """Of a plug-in policy. The driver is to leave the cell, and the work to go on here."""
        self._trading = Trading(
            self.backlog, self._is_better_sent, zlib.crc32(name.encode()) / 2**32
        )
        self._links: list[EdgeLink] = []
        self._by_slot: list[EdgeEstimate] = []
        self._costs: dict[Handler, Costs] = {}
        self._sequels: dict[tuple[str, ...], Sequel] = {}

    def submission(
        self,
        handler: Handler,
        items: list[bytes],
        all_bytes: bool,
        times: tuple[float, float],
        on_end: Callable[[Outcome | HandlerError], None],
    ) -> Submission:
        """For `add`. `times` are when it began and when it is due."""
        if (costs := self._costs.get(handler)) is None:
            costs = self._costs[handler] = Costs(self._speedup, handler.on_device is not None)
        return Submission(handler, items, all_bytes, costs, *times, on_end)

    def add(self, submission: Submission, stages: Stages | None = None) -> None:
        if stages is not None:
            stages.add(submission)
        self._trading.cadence.note(submission)
        self.backlog.add(submission, submission.began)

    def stages(self, deadline: float) -> Stages:
        return Stages(self._sequels, deadline)

    def station(self) -> tuple[Bidding, LinkEstimate]:
        """What the device learns of one station, or of a station and its standbys."""
        return Bidding(self.name, self._scenario, self.accounts), LinkEstimate(
            self._model.uplink_bps
        )

    def connect(self, handlers: Collection[str], bidding: Bidding, link: LinkEstimate) -> EdgeLink:
        """A Work stream is opening. The station is within reach once its terms arrive."""
        self._links.append(EdgeLink(EdgeEstimate(handlers, link), bidding))
        return self._links[-1]

    def retire(self, link: EdgeLink) -> None:
        """It gets no more work, and its answers are still taken."""
        link.is_retired = True
        self._count_edges()

    def disconnect(self, link: EdgeLink, now: float) -> None:
        self._links.remove(link)
        self._count_edges()
        for chunk in link.claimed.values():
            self.back_from_edge(chunk, link.edge, Answer(0, Loss.CUT_OFF, held_s=0.0), now)

    def reach_by_slot(self, old: EdgeEstimate | None, new: EdgeEstimate | None) -> None:
        """A station that takes no standing bids comes within reach, or goes."""
        self._by_slot = [edge for edge in (*self._by_slot, new) if edge and edge is not old]
        self._count_edges()

    def receive(self, link: EdgeLink, message: FromStation, now: float) -> None:
        if not isinstance(message, Answer):
            servers = link.servers
            link.hear(message, now)
            if link.servers != servers:
                self._count_edges()
            return
        chunk, is_judged = link.answered(message.grant)
        if chunk is None:
            return
        is_refused = message.outcome in (Loss.EXPIRED, Loss.SLOW_UPLOAD) and is_judged
        for submission, _ in chunk.parts if is_refused and link.edge.ahead else ():
            if submission.useful_until <= chunk.due + 0.001:
                submission.refused_by += (link.edge,)
        self.back_from_edge(chunk, link.edge, message, now)

    def back_from_device(
        self, chunk: Chunk, outcome: BatchResult, cause: BaseException | None, now: float
    ) -> None:
        self._catch_up(now)
        if outcome.results and chunk not in self.own_work.hung:
            chunk.first.costs.ran_here(outcome.busy_s / len(outcome.results), now)
        self.own_work.ended(chunk, outcome.busy_s, now)
        self.backlog.back_from_device(chunk, outcome, cause)

    def back_from_edge(self, chunk: Chunk, edge: EdgeEstimate, answer: Answer, now: float) -> None:
        self._catch_up(now)
        outcome, costs, link = answer.outcome, chunk.first.costs, edge.link
        travel_s, results_bytes = now - chunk.began - answer.held_s, 0
        if answer.cost is not None:
            costs.told(answer.cost)
        if isinstance(outcome, BatchResult) and (count := len(outcome.results)):
            results_bytes = sum(map(len, outcome.results))
            costs.ran_there(outcome.busy_s / count, chunk.size_bytes / len(chunk.parts), now)
            costs.result_bytes = results_bytes / count
            self.accounts.credit(chunk, count)
        if outcome is Loss.SLOW_UPLOAD:
            link.too_slow(chunk.size_bytes, max(travel_s, chunk.due - chunk.began), now)
        elif results_bytes or (outcome is Loss.EXPIRED and (answer.held_s or not edge.ahead)):
            link.made(chunk.size_bytes + results_bytes, chunk.began, now - answer.held_s)
        link.answered(chunk, travel_s if answer.grant else None, now)
        run_s = answer.run_s or (outcome.busy_s if isinstance(outcome, BatchResult) else 0.0)
        sending_s = link.sending_s(travel_s, answer.upload_s, chunk.size_bytes, results_bytes)
        # After a loss, the submission goes on waiting in the part where it was lost.
        if outcome is Loss.SLOW_UPLOAD:
            timings = Timings(sending=math.inf)
        elif isinstance(outcome, Loss):
            timings = Timings(sending=sending_s, queued=math.inf)
        else:
            timings = Timings(sending=sending_s, queued=answer.held_s - run_s, running=run_s)
        self.backlog.back_from_edge(chunk, outcome, timings)

    def advance(self, now: float) -> Chunk | None:
        """Returns work for the device's own thread, if it is to begin some."""
        self._catch_up(now)
        own, begun = self.own_work, None
        own.watch(now)
        links = [link for link in self._links if link.edge in self.edges]
        for link in links:
            link.edge.has_grant = link.unused > 0
        prospects = self._survey(now)
        if own.chunk is None and (begun := own.begin(prospects, now)):
            prospects = self._survey(now)
        try:
            self._trading.trade(links, prospects, self.accounts.slot_ends_at, now)
        except InputError as error:
            self.fault = error
        self.due = min(self.backlog.due, own.due, self._trading.due)
        if self.edges and prospects:
            time_left_s = self.backlog.due - now
            # The thread's report is as good as a timer.
            if own.chunk is None or 2 * own.chunk.expected_s > time_left_s + now - own.chunk.began:
                self.due = min(self.due, now + _look_s(prospects, time_left_s))
        return begun

    def offers_for_slot(
        self, edge: EdgeEstimate, bidding: Bidding, prices: Floats, now: float
    ) -> Offers:
        """For a station that takes no standing bids."""
        self._catch_up(now)
        prospects = self._survey(now)
        chosen = self._trading.choose(prospects, edge, bidding, now)
        lead = next((prospect for prospect in chosen if prospect.submission.sendable), None)
        return bidding.offers(lead, prospects, edge, prices, now) if lead else Offers.none(1)

    def chunk_for_slot(self, edge: EdgeEstimate, bidding: Bidding, now: float) -> Chunk | None:
        self._catch_up(now)
        chosen = self._trading.choose(self._survey(now), edge, bidding, now)
        return self._trading.offloading.pack(chosen, edge, now)

    def _catch_up(self, now: float) -> None:
        self.accounts.advance(now)
        self.backlog.advance(now)
        for edge in self.edges:
            edge.link.advance(now)

    def _survey(self, now: float) -> list[Prospect]:
        if not self.backlog.submissions:
            return []
        return survey(self.backlog, self.edges, self.own_work.free_at(now), now)

    def _count_edges(self) -> None:
        links = [link for link in self._links if link.servers and not link.is_retired]
        for link in links:
            link.edge.servers = sum(other.servers or 0 for other in links)
        self.edges = [link.edge for link in links] + self._by_slot

    def _cause_of_miss(self, submission: Submission, now: float) -> Cause:
        return cause_of_miss(submission, self.edges, now)

    def _is_better_sent(self, submission: Submission) -> bool:
        """For work that the device could finish."""
        if submission.handler.on_device != submission.handler.at_edge:
            return True
        # What the device may be stuck on is sent whatever it costs.
        is_stuck = submission.for_edge and self.own_work.is_late
        return bool(is_stuck) or self.accounts.saving_mj(submission, 1) > 0


def _look_s(prospects: list[Prospect], time_left_s: float) -> float:
    """Plans go stale with nothing happening, so they are made again as a deadline nears."""
    if any(prospect.submission.runs_here for prospect in prospects):
        return max(time_left_s / 4, _SHORTEST_LOOK_S)
    if any(prospect.submission.sendable for prospect in prospects):
        return max(time_left_s / 2, 4 * _SHORTEST_LOOK_S)
    return math.inf
