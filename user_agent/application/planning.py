"""Which submissions the device can finish alone, which need the edge, and which are lost.

The device's time goes to them in order of deadline. What a submission cannot have of it is its
need, and one whose need the whole edge could not meet takes nothing from those after it.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

from user_agent.application.backlog import Backlog
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.submissions import Submission


class Standing(IntEnum):
    NEEDY = 0
    SAFE = 1
    DOOMED = 2


@dataclass(slots=True)
class Prospect:
    """How a submission stands. In a long backlog it speaks for the rest of its span too."""

    submission: Submission
    span: range
    standing: Standing
    reachable: bool
    """The edge takes this kind of work."""
    need: int = 0
    """Items of the span that the device has no time for."""
    alone_at: float = math.inf
    """When the device would be through with it, if it did not have to share."""

    @property
    def need_s(self) -> float:
        """Of a server's time, to meet this one deadline."""
        return min(self.need, self.submission.left) * self.submission.costs.edge.typical

    @property
    def to_send(self) -> int:
        """A pressing bid is for the need alone. Any more would be taken from others in need."""
        sendable = len(self.span) * self.submission.sendable
        if self.standing is not Standing.NEEDY:
            return sendable
        return max(min(self.need - len(self.submission.lent), sendable), 0)


def survey(
    backlog: Backlog, reach: EdgeEstimate | None, free_at: float, now: float
) -> list[Prospect]:
    """In order of deadline. The device is busy until `free_at`."""
    prospects = []
    device_at, edge_at = free_at, now
    for span in backlog.spans():
        submission = backlog.submissions[span.start]
        left, deadline, local = submission.left, submission.deadline, submission.costs.local
        edge = reach if reach is not None and reach.takes(submission) else None
        if not left:
            continue
        total = left * len(span)
        prospect = Prospect(submission, span, Standing.SAFE, edge is not None)
        prospect.alone_at = device_at + total * local.typical
        prospects.append(prospect)
        beyond = left - _fit(deadline - device_at, local.quick, left)
        if beyond and not (edge and _edge_can(edge, submission, beyond, deadline - edge_at)):
            prospect.standing = Standing.DOOMED
        elif edge is None:
            device_at = min(device_at + total * local.quick, deadline)
        else:
            time_s = deadline - edge.guard_s(submission) - device_at
            if own := _fit(time_s, local.typical, total):
                device_at += own * local.typical
            if own < total:
                prospect.standing, prospect.need = Standing.NEEDY, total - own
                taken_s = edge.quick_s(submission, total - own + 1) - edge.quick_s(submission, 1)
                edge_at = min(edge_at + taken_s, deadline)
    return prospects


def _fit(time_s: float, item_s: float, most: int) -> int:
    return int(min(max(time_s / item_s, 0), most))


def _edge_can(edge: EdgeEstimate, submission: Submission, items: int, time_s: float) -> bool:
    # What is lent may be all but done.
    head_start_s = edge.quick_s(submission, 1) + edge.batch_s if submission.lent else 0
    return edge.quick_s(submission, items) <= time_s + head_start_s
