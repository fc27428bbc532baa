"""What the device would send to a station now."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from user_agent.application.backlog import Backlog
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.outcomes import Timings
from user_agent.application.planning import Prospect
from user_agent.application.submissions import Chunk, Submission
from whittle_common.base import limits
from whittle_common.protocol.work import Standing

_SEND_AHEAD_S = 0.05
"""Chunks wait for the link no longer than this, so that what is sent is still what is urgent."""
_LATE_S = 0.05
_SHEDDING_S = 2.0


class Want(NamedTuple):
    """How many grants would be used now, and what the first would be for."""

    grants: int = 0
    submission: Submission | None = None
    items: int = 0
    again_at: float = math.inf
    """When the link will have room for more."""


NOTHING = Want()


class Offloading:
    """Chooses among the backlog's prospects, and packs them into chunks."""

    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog

    def choose(
        self,
        prospects: list[Prospect],
        edge: EdgeEstimate,
        saves_energy: Callable[[Submission], bool],
        now: float,
    ) -> list[Prospect]:
        """Those of the most pressing standing that the edge has work of, or should be given."""
        for standing in Standing:
            chosen = [
                prospect
                for prospect in prospects
                if prospect.standing is standing
                and (prospect.submission.sent or _pays(prospect, edge, now))
                and (standing is not Standing.SAFE or saves_energy(prospect.submission))
            ]
            if len(chosen) > 1 and now < self._backlog.missed_at + _SHEDDING_S:
                chosen.sort(key=lambda prospect: _is_going_stale(prospect.submission, now))
            if chosen:
                return chosen
        return []

    def want(self, chosen: list[Prospect], edge: EdgeEstimate, now: float) -> Want:
        chunks = chunk_bytes = 0.0
        first, link = NOTHING, edge.link
        for prospect in chosen:
            submission = prospect.submission
            if _pays(prospect, edge, now):
                count = edge.chunk_items(submission, submission.useful_until - now)
                items = min(count, prospect.to_send)
                first = first if first.grants else Want(1, submission, items)
                chunks += prospect.to_send / count
                chunk_bytes = max(chunk_bytes, items * submission.item_bytes)
        if not chunks:
            return first
        if link.is_untried_with(chunk_bytes):
            return NOTHING if link.has_untimed else first
        if (room_s := _SEND_AHEAD_S - max(link.free_at - now, 0)) <= 0:
            return Want(again_at=link.free_at - _SEND_AHEAD_S / 2)
        grants = math.ceil(min(chunks, room_s / (chunk_bytes * link.per_byte.typical)) - 1e-9)
        return first._replace(grants=grants) if grants > 1 else first

    def pack(self, chosen: list[Prospect], edge: EdgeEstimate, now: float) -> Chunk | None:
        """A chunk of the most urgent of them, filled up with more for the same handler."""
        parts: list[tuple[Submission, int]] = []
        count = size_bytes = 0
        for submission, position in self._candidates(chosen, edge, parts, now):
            alone = position in submission.suspects
            item_bytes = len(submission.items[position])
            if parts and (alone or size_bytes + item_bytes > limits.BATCH_BYTES):
                break
            if not parts:
                count = 1 if alone else edge.chunk_items(submission, submission.useful_until - now)
            submission.send(position)
            parts.append((submission, position))
            size_bytes += item_bytes
            if len(parts) == count:
                break
        if not parts:
            return None
        first, link = parts[0][0], edge.link
        chunk = Chunk(parts, now, len(parts) * first.edge_s, size_bytes)
        link.sent(chunk, size_bytes, first.useful_until - now, now)
        ahead_s = len(link.under_way) * chunk.expected_s / edge.servers
        back_in_s = link.free_at - now + max(ahead_s, edge.typical_s(first, 1))
        first.costs.tried_edge(back_in_s, first.useful_until - first.began, now)
        sending_s = link.free_at - now + link.latency.typical / 2
        if link.has_untimed:
            sending_s = math.inf
        for submission, _ in parts:
            # The device does not wait for what it would be quicker with itself.
            is_sooner = back_in_s < (submission.left + 1) * submission.costs.local.typical
            submission.overdue_at = now + (2 * back_in_s + _LATE_S) * is_sooner
            submission.timings = Timings(now - submission.began, sending_s, queued=math.inf)
        return chunk

    def _candidates(
        self,
        chosen: list[Prospect],
        edge: EdgeEstimate,
        parts: list[tuple[Submission, int]],
        now: float,
    ) -> Iterator[tuple[Submission, int]]:
        for prospect in chosen:
            for place in prospect.span:
                submission = self._backlog.submissions[place]
                if parts and submission.handler is not parts[0][0].handler:
                    continue
                if not edge.takes(submission):
                    continue
                if submission is prospect.submission and not _pays(prospect, edge, now):
                    continue
                while (position := submission.next_for_edge()) is not None:
                    if submission is prospect.submission and not prospect.to_send:
                        break
                    if edge.fits(submission.items[position]):
                        yield submission, position
                    else:
                        submission.keep(position)


def _is_going_stale(submission: Submission, now: float) -> bool:
    """While deadlines are being missed, a fresh frame is a better use of a grant than this."""
    is_untouched = len(submission.waiting) == len(submission.items)
    return is_untouched and now > (submission.began + submission.useful_until) / 2


def _pays(prospect: Prospect, edge: EdgeEstimate, now: float) -> bool:
    """Whether one more item sent would be back in time, and before the device got to it."""
    submission = prospect.submission
    if (
        not (submission.waiting or submission.for_edge)
        or not prospect.to_send
        or not edge.takes(submission)
    ):
        return False
    handler, costs, due = submission.handler, submission.costs, submission.useful_until
    sets_out_at, quick_s = max(now, edge.link.free_at), edge.quick_s(submission, 1)
    if sets_out_at + quick_s > due:
        if submission.began + quick_s <= due:
            return False
        # No such work would ever be sent, and the estimate never put right.
        is_for_station = edge.ahead and sets_out_at + edge.quick_s(submission, 1, False) <= due
        if prospect.standing is not Standing.SAFE:
            return is_for_station or now >= costs.retry_edge_at
        return now >= costs.probe_edge_at
    if prospect.standing is not Standing.SAFE or handler.on_device is not handler.at_edge:
        return True
    if sets_out_at + edge.typical_s(submission, 1) < prospect.alone_at:
        return True
    # Only work that outlasts a round trip could ever be done sooner there.
    return now >= costs.probe_edge_at and prospect.alone_at > now + edge.chunk_s
