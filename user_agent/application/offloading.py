"""What the device would send to the edge now, and the batches that it has there."""

import math
from collections.abc import Callable, Iterator

from user_agent.application.backlog import Backlog
from user_agent.application.costs import next_probe
from user_agent.application.edge_estimate import EdgeEstimate
from user_agent.application.planning import Prospect, Standing
from user_agent.application.submissions import Chunk, Submission
from whittle_common.base import limits

_SEND_AHEAD_S = 0.05
"""Batches wait for the link no longer than this, so that what is sent is still what is urgent."""
_LATE_S = 0.05


class Offloading:
    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self.shares: dict[Chunk, int] = {}
        """With their sizes in bytes."""
        self.due = math.inf

    def choose(
        self,
        prospects: list[Prospect],
        reach: EdgeEstimate,
        saves_energy: Callable[[Submission], bool],
        now: float,
    ) -> list[Prospect]:
        """Those of the most pressing standing that the edge has work of, or should be given."""
        for standing in Standing:
            chosen = [
                prospect
                for prospect in prospects
                if prospect.standing is standing
                and prospect.reachable
                and (prospect.submission.lent or _pays(prospect, reach, now))
                and (standing is not Standing.SAFE or saves_energy(prospect.submission))
            ]
            if chosen:
                return chosen
        return []

    def batches_wanted(self, chosen: list[Prospect], reach: EdgeEstimate, now: float) -> int:
        self.due, journeys = math.inf, reach.journeys
        batches = batch_bytes = 0.0
        for prospect in chosen:
            submission = prospect.submission
            if _pays(prospect, reach, now):
                count = reach.batch_items(submission, submission.useful_until - now)
                batches += prospect.to_send / count
                batch_bytes = max(batch_bytes, min(count, prospect.to_send) * submission.item_bytes)
        if not batches:
            return 0
        if journeys.is_untried_with(batch_bytes):
            return int(not any(map(journeys.is_untried_with, self.shares.values())))
        if (room_s := _SEND_AHEAD_S - max(journeys.free_at - now, 0)) <= 0:
            self.due = journeys.free_at - _SEND_AHEAD_S / 2
            return 0
        batch_link_s = batch_bytes * journeys.per_byte.typical
        return math.ceil(min(batches, room_s / batch_link_s) - 1e-9) or 1

    def lend(self, chosen: list[Prospect], reach: EdgeEstimate, now: float) -> Chunk | None:
        """A batch of the most urgent of them, filled up with more for the same handler."""
        parts: list[tuple[Submission, int]] = []
        count = size_bytes = 0
        for submission, position in self._candidates(chosen, reach, parts, now):
            alone = position in submission.suspects
            item_bytes = len(submission.items[position])
            if parts and (alone or size_bytes + item_bytes > limits.BATCH_BYTES):
                break
            if not parts:
                count = 1 if alone else reach.batch_items(submission, submission.useful_until - now)
            submission.lend(position)
            parts.append((submission, position))
            size_bytes += item_bytes
            if len(parts) == count:
                break
        if not parts:
            return None
        first = parts[0][0]
        share = Chunk(parts, now, len(parts) * first.costs.edge.typical)
        self.shares[share] = size_bytes
        reach.journeys.sent(size_bytes, now)
        ahead_s = sum(other.expected_s for other in self.shares) / reach.servers
        back_in_s = reach.journeys.free_at - now + max(ahead_s, reach.typical_s(first, 1))
        first.costs.probe_edge_at = next_probe(back_in_s, now)
        for submission, _ in parts:
            # The device does not wait for what it would be quicker with itself.
            is_sooner = back_in_s < (submission.left + 1) * submission.costs.local.typical
            submission.overdue_at = now + (2 * back_in_s + _LATE_S) * is_sooner
        return share

    def _candidates(
        self,
        chosen: list[Prospect],
        reach: EdgeEstimate,
        parts: list[tuple[Submission, int]],
        now: float,
    ) -> Iterator[tuple[Submission, int]]:
        for prospect in chosen:
            for place in prospect.span:
                submission = self._backlog.submissions[place]
                if parts and submission.handler is not parts[0][0].handler:
                    continue
                if not reach.takes(submission):
                    continue
                if submission is prospect.submission and not _pays(prospect, reach, now):
                    continue
                while (position := submission.next_for_edge()) is not None:
                    if submission is prospect.submission and not prospect.to_send:
                        break
                    if reach.fits(submission.items[position]):
                        yield submission, position
                    else:
                        submission.keep(position)


def _pays(prospect: Prospect, reach: EdgeEstimate, now: float) -> bool:
    """Whether one more item sent would be back in time, and before the device got to it."""
    submission = prospect.submission
    if not prospect.to_send:
        return False
    handler, costs = submission.handler, submission.costs
    sets_out_at = max(now, reach.journeys.free_at)
    if sets_out_at + reach.quick_s(submission, 1) > submission.useful_until:
        return now >= costs.probe_edge_at
    if prospect.standing is not Standing.SAFE or handler.on_device is not handler.at_edge:
        return True
    if sets_out_at + reach.typical_s(submission, 1) < prospect.alone_at:
        return True
    # Only work that outlasts a round trip could ever be done sooner there.
    return now >= costs.probe_edge_at and prospect.alone_at > now + reach.batch_s
