"""The chunks that wait at the station, the calls that run, and what a call's end does to them."""

import math
from collections.abc import Iterator

from bs_server.work.batching import Call, next_call
from bs_server.work.confinement import Confinement
from bs_server.work.demand import Demand, HandlerDemand
from bs_server.work.holds import Holds
from bs_server.work.sessions import Grant, State
from bs_server.work.tally import CallRecord, Hold, WorkTally
from whittle_common.work import values
from whittle_common.work.batches import BatchResult, Job, Loss

_LONGEST_HANDOVER_S = 0.25

Ending = tuple[Grant, Loss | str | None]
"""A grant to be answered: with a loss, an error's text, or just the results that it has."""


class CallQueue:
    """The scheduler adds chunks, begins calls while servers are free, and reports their ends."""

    def __init__(self, demand: Demand, tally: WorkTally, holds: Holds) -> None:
        self._demand, self._tally, self._holds = demand, tally, holds
        self.confinement = Confinement()
        self.waiting: dict[Grant, None] = {}
        self.running: dict[Call, None] = {}
        self.expires_at = math.inf
        """No waiting chunk expires before this."""

    def add(self, grant: Grant, job: Job, demand: HandlerDemand, now: float) -> None:
        session, learner, count = grant.session, demand.learner, len(job.items)
        grant.job, grant.demand, grant.size_bytes = job, demand, sum(map(len, job.items))
        grant.record = self.confinement.record(session.user, job.handler, now)
        grant.work_s = learner.cost.in_full_batches(count, grant.size_bytes)
        grant.kind = _kind(job, demand) if job.encoded else None
        if session.ahead:
            grant.begin_by = grant.due - learner.hopeful_s(1, grant.size_bytes / count)
        else:
            grant.due = grant.begin_by + grant.work_s
        demand.offered(count, grant.size_bytes, session.weight, grant.due - now, now)
        session.patience_s = max(grant.due - now, 0.9 * session.patience_s)
        self._demand.note_patience(session.patience_s, now)
        self._queue(grant)

    def would_wait_too_long(self, grant: Grant, servers: int, now: float) -> bool:
        """Behind the calls that run, and the chunks that outbid it."""
        learner, rank = grant.demand.learner, grant.session.rank
        if len(self.running) < max(servers, 1) or not learner.calls:
            return False
        left_s = [call.left_s(now) for call in self.running]
        ahead_s = sum(other.work_s for other in self.waiting if other.session.rank >= rank)
        shared_s = (sum(left_s) + ahead_s - grant.work_s) / len(left_s) + grant.work_s
        alone_s = min(left_s) + learner.cost.of(1, grant.size_bytes / len(grant.job.items))
        return now + max(shared_s, alone_s) + self._demand.margin_s(grant.due - now) > grant.due

    def ready_to_run(self, servers: int, ready: int, now: float) -> list[Grant]:
        """Each of the others learns why it is not."""
        unsound, doubted = 0, set()
        for call in self.running:
            if now > call.overdue_at and (not call.job.is_shared or not call.is_suspected):
                call.is_suspected = True
                for grant, _ in call.parts:
                    grant.record.suspect(was_alone=not call.job.is_shared, now=now)
            doubted.update(doubts := call.doubted(now))
            is_dangerous = call.parts[0][0].record.is_dangerous(now)
            unsound += bool(doubts) or now > call.overdue_at or is_dangerous
        is_taken = any(call.parts[0][0].record.has_lost_worker(now) for call in self.running)
        is_last = servers > 1 and ready - unsound <= 1
        grants = []
        for grant in self.waiting:
            may_hang = grant.record in doubted or grant.record.is_dangerous(now)
            if self.confinement.holds(grant.record, is_taken, is_last and may_hang, now):
                grant.held_by = Hold.CONFINED
            elif hold := self._holds.of_call(grant, is_idle=not self.running):
                grant.held_by = hold
            elif now <= grant.begin_by or _is_probe(grant, now):
                grant.held_by = Hold.TOO_LATE
                grants.append(grant)
        return grants

    def begin(self, grants: list[Grant], free: int, now: float) -> Call | None:
        """The best call that can be made of these."""
        if call := next_call(grants, self.running, free, self._demand, now):
            self.running[call] = None
            call.demand.calls_running += 1
            for grant, _ in call.parts:
                del self.waiting[grant]
                grant.state = State.RUNNING
                grant.record.calls_running += not call.job.is_shared
        return call

    def take_expired(self, now: float) -> list[Grant]:
        if now <= self.expires_at:
            return []
        expired = [grant for grant in self.waiting if now > grant.begin_by]
        for grant in expired:
            del self.waiting[grant]
        self.expires_at = min((grant.begin_by for grant in self.waiting), default=math.inf)
        return expired

    def ended(self, call: Call, outcome: BatchResult | Loss, now: float) -> Iterator[Ending]:
        """A shared call that fails says nothing of whose fault it was: each is tried alone."""
        del self.running[call]
        result = outcome if isinstance(outcome, BatchResult) else BatchResult([], 0.0)
        self._learn(call, result, now)
        failure = outcome if isinstance(outcome, Loss) else outcome.error
        is_alone, overran, first = not call.job.is_shared, call.overran(now), 0
        for grant, count in call.parts:
            results, first = result.results[first : first + count], first + count
            grant.record.calls_running -= is_alone
            grant.run_s += now - call.began_at
            if grant.results and results and result.version != grant.version:
                # An answer names one version. The device sends these items again.
                yield grant, None
                continue
            if results:
                _keep(grant, results, result.busy_s * len(results) / len(result.results))
                grant.version = result.version
                grant.record.succeeded(overran, now)
            if outcome in (Loss.CRASHED, Loss.TIMED_OUT):
                grant.record.lost_worker(is_alone, now - call.began_at, now)
            elif is_alone and result.error:
                grant.record.failed(now)
            if not grant.job.items:
                yield grant, None
            elif is_alone and len(results) < count:
                yield grant, failure
            else:
                grant.kind = grant.kind if len(results) == count else None
                self._queue(grant)

    def _queue(self, grant: Grant) -> None:
        grant.state, self.waiting[grant] = State.QUEUED, None
        self.expires_at = min(self.expires_at, grant.begin_by)

    def _learn(self, call: Call, result: BatchResult, now: float) -> None:
        demand, job, took_s = call.demand, call.job, now - call.began_at
        demand.call_ended(len(job.items) if job.is_shared and result.error else 0, now)
        if done := len(result.results):
            demand.result_bytes = sum(map(len, result.results)) / done
            if not result.error:
                # The station's own stall is no part of what a call costs.
                cost_s = min(took_s, 2 * result.busy_s + _LONGEST_HANDOVER_S)
                demand.learner.learn(done, sum(map(len, job.items[:done])), cost_s)
        queued_s = [call.began_at - grant.arrived_at - grant.run_s for grant, _ in call.parts]
        self._tally.called(
            CallRecord(job.handler, result.version, len(job.items), queued_s, took_s)
        )


def _kind(job: Job, demand: HandlerDemand) -> object:
    if demand.handler.batch is None:
        return ()
    if len(job.items) > demand.handler.batch:
        return None
    kinds = set(map(values.kind_of, job.items))
    return kinds.pop() if len(kinds) == 1 else None


def _is_probe(grant: Grant, now: float) -> bool:
    """By the learnt cost it will be late, but that may not hold now, or for this device."""
    if not grant.session.ahead or now >= grant.due:
        return False
    return not grant.record.is_proven or grant.demand.is_worth_a_probe(grant.due - now, now)


def _keep(grant: Grant, results: list[bytes], busy_s: float) -> None:
    grant.results += results
    grant.busy_s += busy_s
    grant.work_s *= 1 - len(results) / len(grant.job.items)
    grant.job.items = grant.job.items[len(results) :]
    grant.size_bytes = sum(map(len, grant.job.items))
