"""The edge as one device sees it: what it takes, and how long it would be about it."""

from collections.abc import Collection
from dataclasses import dataclass

from user_agent.application.costs import LinkEstimate
from user_agent.application.submissions import Submission
from whittle_common.base import limits
from whittle_common.protocol.work import LARGE_BYTES
from whittle_common.work.batches import CALL_S

_SLOT_FILL = 0.8
"""The part of a slot that a chunk aims to take. One that overruns holds its server for two."""
_FRAMING_BYTES = 5
_LONG_CHUNK_S, _LONG_CHUNK_SHARE = 0.07, 0.125
"""Of a server's time, and of the time left, for a station that cuts a chunk into calls."""
_GUARD_SHARE = 0.02
"""Of a burst's time, at most, is kept for a far station's round trips. It is all load there."""
_GUARD_LAGS = 3


@dataclass(eq=False)
class EdgeEstimate:
    """Of one station, and the link to it."""

    handlers: Collection[str]
    link: LinkEstimate
    servers: int = 1
    """That this device can have at once, at all its stations."""
    chunk_s: float = CALL_S
    delay_s: float = 0.0
    """From a bid to its grant, if nobody else bids."""
    bytes_only: bool = False
    ahead: bool = False
    """The station gives grants ahead, and itself turns away what will be late."""
    has_grant: bool = False
    lag_s: float = 0.0
    """What a busy device adds to the round trip that the station measures."""

    @classmethod
    def by_the_slot(
        cls, handlers: Collection[str], link: LinkEstimate, pace_s: float
    ) -> "EdgeEstimate":
        return cls(handlers, link, chunk_s=_SLOT_FILL * pace_s, delay_s=pace_s, bytes_only=True)

    def takes(self, submission: Submission) -> bool:
        if (self.bytes_only and not submission.all_bytes) or self in submission.refused_by:
            return False
        return submission.handler.name in self.handlers

    def fits(self, item: bytes) -> bool:
        return not self.bytes_only or len(item) <= limits.BATCH_BYTES + _FRAMING_BYTES

    def link_s(self, submission: Submission) -> float:
        """What an item and its result take of the link."""
        return (submission.item_bytes + submission.costs.result_bytes) * self.link.per_byte.typical

    def typical_s(self, submission: Submission, items: float) -> float:
        """Until so many items are back, with the edge to ourselves."""
        trips_s = (1 if self.has_grant else 2) * (self.link.latency.typical + self.lag_s)
        flow_s = self._flow_s(items, submission.edge_s, self.link_s(submission))
        return self.delay_s + trips_s + submission.costs.fixed_s + flow_s

    def quick_s(self, submission: Submission, items: float, edge_counts: bool = True) -> float:
        """The same, if all goes well."""
        link, costs = self.link, submission.costs
        link_s = (submission.item_bytes + costs.result_bytes) * link.quick_byte_s
        hope = costs.hope * edge_counts
        flow_s = self._flow_s(items, hope * submission.edge_s, link_s)
        lag_s = self.lag_s if items > 1 else 0
        return self.delay_s + link.latency.quick + lag_s + hope * costs.fixed_s + flow_s

    def guard_s(self, submission: Submission) -> float:
        """The last of a job's time, in which the edge could still make up for a slow device."""
        guard_s = self.typical_s(submission, 1) + 2 * self.chunk_s
        if len(submission.items) == 1:
            return guard_s
        time_s = submission.deadline - submission.began
        most_s = _GUARD_SHARE * time_s + self.delay_s + 2 * self.chunk_s + _GUARD_LAGS * self.lag_s
        return min(guard_s, most_s)

    def chunk_items(self, submission: Submission, time_left_s: float) -> int:
        costs = submission.costs
        together = submission.handler.batch or costs.batch
        if not costs.is_known:
            return together
        edge_s, link_s = submission.edge_s, self.link_s(submission)
        item_s = edge_s + link_s if self.bytes_only else max(edge_s, link_s)
        if self.ahead and link_s * together > self.chunk_s:
            # The station makes up the batch. Bundled, each would wait for the others' bytes.
            together = max(int(self.chunk_s / link_s), 1)
        count = min(max(round(self.chunk_s / item_s), together), time_left_s / (2 * item_s))
        count = int(max(count, 1))
        if self.ahead and submission.left > 2 * self.servers * count:
            count *= max(int(self._long_chunk(submission, time_left_s) / count), 1)
        return min(count, limits.ITEMS_PER_BATCH)

    def _long_chunk(self, submission: Submission, time_left_s: float) -> float:
        """Fewer messages for a burst of small items, with enough chunks to keep each server fed."""
        link_bytes = submission.item_bytes + submission.costs.result_bytes
        return min(
            (min(_LONG_CHUNK_S, _LONG_CHUNK_SHARE * time_left_s) + self.lag_s) / submission.edge_s,
            submission.left / (2 * self.servers),
            self.chunk_s / self.link_s(submission),
            # A busy device's delay with a large chunk would be taken for a slow link.
            (LARGE_BYTES - 1) / link_bytes,
        )

    def _flow_s(self, items: float, edge_s: float, link_s: float) -> float:
        return max(edge_s + link_s, items * max(edge_s / self.servers, link_s))
