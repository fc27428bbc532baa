"""What the device's own thread does next, and when it is no longer waited for."""

import math

from user_agent.application.backlog import Backlog
from user_agent.application.costs import next_probe
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.outcomes import Timings
from user_agent.application.planning import Prospect
from user_agent.application.submissions import Chunk, Submission
from whittle_common.base import limits
from whittle_common.protocol.work import Standing
from whittle_common.work.batches import Job

_STINT_S = 0.01
"""Quick items are handed to the thread this much at a time."""
_LONG_STINT_S, _LONG_STINT_SHARE, _LAGS_A_STINT = 0.25, 0.7, 50
"""For items of one submission, so that the thread need not wait for a busy loop after each."""
_LATE_S = 0.05
_CAUTION = 1.1
_HUNG_S = 10.0
MOST_HUNG = 4
"""Threads that are left behind with a handler that does not return. Python cannot end them."""


class OwnWork:
    """The device's one thread, and the chunk that it has."""

    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self.chunk: Chunk | None = None
        self.job = Job("", [], 0.0)
        """The chunk's. Its budget is cut while it runs, to call the thread back."""
        self.hung: set[Chunk] = set()
        self.due = math.inf
        self.is_late = False
        self.lag_s = 0.0
        """How long the thread waits for the loop after each stint, as a rule."""
        self._doubt_at = self._late_at = math.inf
        self._last_added = 0

    def free_at(self, now: float) -> float:
        if (chunk := self.chunk) is None:
            return now
        # What is late may well take as long again.
        late_s = now - chunk.began - chunk.expected_s
        return now + abs(late_s)

    def watch(self, now: float) -> None:
        """Offer the edge what the thread is slow with, and in the end give the thread up."""
        if (chunk := self.chunk) is None:
            return
        first, self.is_late = chunk.first, now >= self._late_at
        edge_runs_dry = first.sent and not first.waiting
        if edge_runs_dry or not first.is_open or self._backlog.added != self._last_added:
            self.job.budget_s = 2 * _STINT_S
        if now >= self._doubt_at:
            self._doubt_at = math.inf
            for submission, position in chunk.parts:
                submission.put_back(position)
        hung_at = chunk.began + 10 * chunk.expected_s + _HUNG_S
        # A first call may load a model, and a slow call is no fault while somebody waits for it.
        if first.is_open and not first.costs.local.known:
            hung_at = max(hung_at, first.useful_until)
        if len(self.hung) >= MOST_HUNG:
            hung_at = math.inf
        if now >= hung_at:
            self.hung.add(chunk)
            self.chunk = None
        self.due = min(self._doubt_at, hung_at)

    def ended(self, chunk: Chunk, busy_s: float, now: float) -> None:
        self.hung.discard(chunk)
        if chunk is self.chunk:
            self.chunk = None
            lag_s = min(max(now - chunk.began - busy_s, 0), 4 * self.lag_s + 0.01)
            self.lag_s += 0.3 * (lag_s - self.lag_s)

    def begin(self, prospects: list[Prospect], now: float) -> Chunk | None:
        """The most urgent work that can finish; else partial results; else a fresh timing."""
        self.due = math.inf
        doable = [p for p in prospects if p.submission.runs_here]
        for prospect in sorted(doable, key=lambda p: _precedence(p, now)):
            submission = prospect.submission
            if _too_slow(submission, now) and now < submission.costs.probe_here_at:
                continue
            start_at = _start_at(prospect, doable, now)
            if start_at > now:
                self.due = min(self.due, start_at)
            elif parts := self._pack(prospect, doable, now):
                return self._hand_over(parts, prospect.edge, now)
        return None

    def _pack(
        self, lead: Prospect, prospects: list[Prospect], now: float
    ) -> list[tuple[Submission, int]]:
        first, parts = lead.submission, []
        local, count = first.costs.local, first.handler.batch or 1
        if local.known:
            most = (first.useful_until - now) / (2 * local.typical)
            count = int(min(max(_STINT_S / local.typical, count), most, limits.ITEMS_PER_BATCH))
            if self.due == math.inf:
                count = max(count, _long_stint(lead, self.lag_s, now))
        may_double = not (first.waiting or first.for_device)
        for prospect in prospects[prospects.index(lead) :]:
            if (prospect.standing is Standing.DOOMED) != (lead.standing is Standing.DOOMED):
                continue
            for place in prospect.span:
                submission = self._backlog.submissions[place]
                while submission.handler is first.handler:
                    position = submission.take_for_device(may_double and submission is first)
                    if position is None:
                        break
                    parts.append((submission, position))
                    if len(parts) >= count or may_double:
                        return parts
                if not parts:
                    return parts
        return parts

    def _hand_over(
        self, parts: list[tuple[Submission, int]], edge: EdgeEstimate | None, now: float
    ) -> Chunk:
        first = parts[0][0]
        costs = first.costs
        chunk = self.chunk = Chunk(parts, now, len(parts) * costs.local.typical)
        self.job = Job(first.handler.name, chunk.items, max(2 * _STINT_S, chunk.expected_s))
        self._last_added = self._backlog.added
        for submission, _ in parts:
            submission.stint = chunk
            submission.timings = Timings(now - submission.began, running=math.inf)
        call_s = min(len(parts), first.handler.batch or 1) * costs.local.typical
        costs.probe_here_at = next_probe(chunk.expected_s, now)
        self._late_at = now + chunk.expected_s + call_s + _LATE_S + 2 * self.lag_s
        self._doubt_at = self._late_at if costs.local.known else now
        if edge is not None:
            # If it is not back by then, only the edge can still save it.
            last_call = first.deadline - edge.guard_s(first)
            is_close = now + _CAUTION * chunk.expected_s > last_call
            self._doubt_at = now if is_close else min(self._doubt_at, last_call)
        self.watch(now)
        return chunk


def _long_stint(prospect: Prospect, lag_s: float, now: float) -> int:
    """Whole batches of its items that the edge is unlikely to want before the device is done."""
    submission, edge, handler = prospect.submission, prospect.edge, prospect.submission.handler
    if len(submission.waiting) < 2 or (edge and handler.on_device is not handler.at_edge):
        return 0
    time_left_s = submission.deadline - submission.reserve_s - now
    longest_s, most = _LONG_STINT_S, len(submission.waiting)
    if edge is not None:
        time_left_s -= edge.guard_s(submission)
        if prospect.standing is not Standing.NEEDY:
            most //= 2
        if prospect.standing is Standing.SAFE:
            longest_s = min(longest_s, now - submission.began)
    stint_s = min(longest_s + _LAGS_A_STINT * lag_s, _LONG_STINT_SHARE * time_left_s)
    count = int(min(stint_s / submission.costs.local.typical, most, limits.ITEMS_PER_BATCH))
    return count - count % (handler.batch or 1)


def _too_slow(submission: Submission, now: float) -> bool:
    local = submission.costs.local
    return local.known and now + local.typical > submission.useful_until


def _precedence(prospect: Prospect, now: float) -> tuple[bool, bool]:
    return _too_slow(prospect.submission, now), prospect.standing is Standing.DOOMED


def _start_at(prospect: Prospect, all_: list[Prospect], now: float) -> float:
    """The device holds back where the edge is about to do better."""
    submission, edge = prospect.submission, prospect.edge
    handler, costs = submission.handler, submission.costs
    if edge is None or submission.for_device:
        return now
    if handler.on_device is not handler.at_edge:
        # Its model is the lesser, so it waits for as long as every deadline allows.
        slack_s = min(p.submission.deadline - now - 1.5 * (p.alone_at - now) for p in all_)
        return now + slack_s - _LATE_S
    local_s = costs.local.typical
    latest = submission.deadline - (submission.left + 0.5) * _CAUTION * local_s
    if not submission.waiting:
        return min(submission.overdue_at, latest)
    if costs.edge.known and 2 * edge.typical_s(submission, submission.left) < local_s:
        return min(submission.began + local_s / 4, latest)
    return now
