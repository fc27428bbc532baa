"""Which submissions the device can finish alone, which need the edge, and which are lost.

The device's time goes to them in order of deadline. What a submission cannot have of it is its
need, and one whose need the whole edge could not meet takes nothing from those after it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from user_agent.application.backlog import Backlog
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.outcomes import Cause
from user_agent.application.submissions import Submission
from whittle_common.protocol.work import Standing
from whittle_common.work.batches import Loss

_CAUSES: dict[Loss, Cause] = {
    Loss.EXPIRED: "edge_busy",
    Loss.REFUSED: "edge_busy",
    Loss.SLOW_UPLOAD: "slow_link",
    Loss.CRASHED: "worker_lost",
    Loss.TIMED_OUT: "worker_lost",
    Loss.CUT_OFF: "no_edge",
}


@dataclass(slots=True)
class Prospect:
    """How a submission stands. In a long backlog it speaks for the rest of its span too."""

    submission: Submission
    span: range
    standing: Standing
    edge: EdgeEstimate | None
    """A station that takes this work, if any does."""
    begins_at: float
    """When the device is through with the items in its hands, and those that are more urgent."""
    need: int = 0
    """Items of the span that the device has no time for."""
    alone_at: float = math.inf
    """When the device would be through with it, if it did not have to chunk."""

    @property
    def need_s(self) -> float:
        """Of a server's time, to meet this one deadline."""
        submission = self.submission
        # A guess must not put it behind the others, or it would never be put right.
        item_s = submission.edge_s if submission.costs.is_known or submission.runs_here else 0
        return min(self.need, submission.left) * item_s + submission.follow_s

    @property
    def to_send(self) -> int:
        """A pressing bid is for the need alone. Any more would be taken from others in need."""
        sendable = len(self.span) * self.submission.sendable
        if self.standing is not Standing.NEEDY:
            return sendable
        return max(min(self.need - len(self.submission.sent), sendable), 0)


def survey(
    backlog: Backlog, edges: Sequence[EdgeEstimate], free_at: float, now: float
) -> list[Prospect]:
    """In order of deadline. The device is busy until `free_at`."""
    prospects = []
    device_at, edge_at = free_at, now
    for span in backlog.spans():
        submission = backlog.submissions[span.start]
        if not (left := submission.left):
            continue
        deadline, local = submission.deadline - submission.reserve_s, submission.costs.local
        edge = _taker(submission, edges)
        total = left * len(span)
        prospect = Prospect(submission, span, Standing.SAFE, edge, device_at)
        prospect.alone_at = device_at + total * local.typical
        prospects.append(prospect)
        beyond = left - _fit(deadline - device_at, local.quick, left)
        if beyond and not (edge and _edge_can(edge, submission, beyond, deadline - edge_at)):
            prospect.standing = Standing.DOOMED
        elif edge is None:
            device_at = min(device_at + total * local.quick, deadline)
        else:
            time_s = deadline - edge.guard_s(submission) - device_at if submission.runs_here else 0
            if own := _fit(time_s, local.typical, total):
                device_at += own * local.typical
            if own < total:
                prospect.standing, prospect.need = Standing.NEEDY, total - own
            if own < total and span.stop < len(backlog.submissions):
                taken_s = edge.quick_s(submission, total - own + 2) - edge.quick_s(submission, 2)
                edge_at = min(edge_at + taken_s, deadline)
    return prospects


def cause_of_miss(submission: Submission, edges: Sequence[EdgeEstimate], now: float) -> Cause:
    """What stood in its way when its deadline came."""
    edge, time_s = _taker(submission, edges), submission.deadline - submission.began
    if submission.sent:
        is_sending = now - submission.began < sum(submission.timings[:2])
        return "slow_link" if is_sending else "slow_edge"
    if submission.refused_by or submission.loss not in (None, Loss.EXPIRED):
        return _CAUSES[submission.loss or Loss.EXPIRED]
    if edge is None or time_s <= 0:
        return "no_edge" if time_s > 0 else "too_much_work"
    if edge.quick_s(submission, 1, edge_counts=False) > time_s:
        return "slow_link"
    if not submission.sendable or len(submission.here) == submission.unfinished:
        return "slow_device"
    return (
        "too_much_work" if edge.quick_s(submission, submission.unfinished) > time_s else "no_grant"
    )


def _taker(submission: Submission, edges: Sequence[EdgeEstimate]) -> EdgeEstimate | None:
    for edge in edges:
        if edge.takes(submission):
            return edge
    return None


def _fit(time_s: float, item_s: float, most: int) -> int:
    return int(min(max(time_s / item_s, 0), most))


def _edge_can(edge: EdgeEstimate, submission: Submission, items: int, time_s: float) -> bool:
    # What is sent may be all but done.
    head_start_s = edge.quick_s(submission, 1) + edge.chunk_s if submission.sent else 0
    return edge.quick_s(submission, items) <= time_s + head_start_s
