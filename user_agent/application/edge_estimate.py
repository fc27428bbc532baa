"""The edge as one device sees it: what it takes, and how long it would be about it."""

from collections.abc import Collection
from dataclasses import dataclass

from user_agent.application.costs import Journeys
from user_agent.application.submissions import Submission
from whittle_common.base import limits

_BATCH_S = 0.02
"""Short enough for urgent work to get a server soon, long beside the cost of a message."""
_SLOT_FILL = 0.8
"""The part of a slot that a batch aims to take. One that overruns holds its server for two."""
_FRAMING_BYTES = 5


@dataclass(frozen=True)
class EdgeEstimate:
    handlers: Collection[str]
    journeys: Journeys
    servers: int
    """That this device can have at once."""
    batch_s: float = _BATCH_S
    delay_s: float = 0.0
    """From a bid to its grant, if nobody else bids."""
    bytes_only: bool = False

    @classmethod
    def by_the_slot(
        cls, handlers: Collection[str], journeys: Journeys, pace_s: float
    ) -> "EdgeEstimate":
        return cls(handlers, journeys, 1, _SLOT_FILL * pace_s, pace_s, bytes_only=True)

    def takes(self, submission: Submission) -> bool:
        if self.bytes_only and not submission.all_bytes:
            return False
        return submission.handler.name in self.handlers

    def fits(self, item: bytes) -> bool:
        return not self.bytes_only or len(item) <= limits.BATCH_BYTES + _FRAMING_BYTES

    def link_s(self, submission: Submission) -> float:
        """What an item and its result take of the link."""
        size_bytes = submission.item_bytes + submission.costs.result_bytes
        return size_bytes * self.journeys.per_byte.typical

    def typical_s(self, submission: Submission, items: float) -> float:
        """Until so many items are back, with the edge to ourselves."""
        edge_s, latency_s = submission.costs.edge.typical, self.journeys.latency.typical
        return self._time_s(items, edge_s, self.link_s(submission), 2 * latency_s)

    def quick_s(self, submission: Submission, items: float) -> float:
        """The same, if all goes well."""
        journeys, costs = self.journeys, submission.costs
        link_s = (submission.item_bytes + costs.result_bytes) * journeys.per_byte.quick
        return self._time_s(items, costs.edge.quick, link_s, journeys.latency.quick)

    def guard_s(self, submission: Submission) -> float:
        """The last of a job's time, in which the edge could still make up for a slow device."""
        return self.typical_s(submission, 1) + 2 * self.batch_s

    def batch_items(self, submission: Submission, time_left_s: float) -> int:
        edge, together = submission.costs.edge, submission.handler.batch or 1
        if not (edge.known or submission.costs.local.known):
            return together
        edge_s, link_s = edge.typical, self.link_s(submission)
        item_s = edge_s + link_s if self.bytes_only else max(edge_s, link_s)
        count = min(max(round(self.batch_s / item_s), together), time_left_s / (2 * item_s))
        return int(min(max(count, 1), limits.ITEMS_PER_BATCH))

    def _time_s(self, items: float, edge_s: float, link_s: float, latency_s: float) -> float:
        flow_s = max(edge_s / self.servers, link_s)
        return self.delay_s + latency_s + max(edge_s + link_s, items * flow_s)
