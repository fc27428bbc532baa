"""Submitted work and who is doing which item. No I/O: the time is handed in."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from user_agent.application.costs import Timings
from whittle_common.base import limits
from whittle_common.base.errors import HandlerError
from whittle_common.work.batches import BatchResult

_LOCAL_STINT_S = 0.01
"""Quick items are handed to the local thread this much at a time."""
_MOST_SLOTS_AT_EDGE = 3


@dataclass(frozen=True)
class Outcome:
    results: list[bytes | None]
    """In the items' order; None where unfinished."""
    on_time: bool
    """Every item was finished by the first deadline."""
    offloaded: int
    """How many of the results came from the edge."""


@dataclass(eq=False)
class Submission:
    handler: str
    items: list[bytes]
    timings: Timings
    deadline: float
    extensions_s: list[float]
    """The further deadlines that it may be queued again with."""
    on_end: Callable[[Outcome | HandlerError], None]
    on_time: bool = True
    offloaded: int = 0
    results: dict[int, bytes] = field(default_factory=dict)
    waiting: deque[int] = field(init=False)
    """The device takes from the front, the edge from the back."""

    def __post_init__(self) -> None:
        self.waiting = deque(range(len(self.items)))

    def results_in_order(self) -> list[bytes | None]:
        return [self.results.get(position) for position in range(len(self.items))]


@dataclass(eq=False)
class Share:
    """Some items of a submission, in somebody's hands."""

    submission: Submission
    positions: list[int]
    at_edge: bool
    began: float
    overdue_at: float = math.inf

    @property
    def items(self) -> list[bytes]:
        return [self.submission.items[position] for position in self.positions]


class Backlog:
    """First in, first served. An item may run twice, but only its first result is kept."""

    def __init__(self, on_deadline: Callable[[Submission], None]) -> None:
        """`on_deadline` hears of every task, met or missed, as it ends."""
        self._on_deadline = on_deadline
        self.submissions: list[Submission] = []
        self._shares: set[Share] = set()

    @property
    def head(self) -> Submission | None:
        """The first submission with items that nobody has."""
        return next((submission for submission in self.submissions if submission.waiting), None)

    @property
    def due(self) -> float:
        deadlines = (submission.deadline for submission in self.submissions)
        return min((*deadlines, *(share.overdue_at for share in self._shares)), default=math.inf)

    def add(self, submission: Submission) -> None:
        self.submissions.append(submission)
        self._end_if_complete(submission)

    def withdraw(self, submission: Submission) -> None:
        if submission in self.submissions:
            self.submissions.remove(submission)

    def take_for_device(self, now: float) -> Share | None:
        if (head := self.head) is None:
            return None
        count = max(1, int(_LOCAL_STINT_S / head.timings.local_s(math.inf)))
        positions = [head.waiting.popleft() for _ in range(min(count, len(head.waiting)))]
        return self._hand_out(Share(head, positions, False, now))

    def take_for_edge(self, now: float, pace_s: float) -> Share | None:
        if (head := self.head) is None:
            return None
        positions: list[int] = []
        count, room = head.timings.batch_items(pace_s), limits.BATCH_BYTES
        while head.waiting and len(positions) < count:
            room -= len(head.items[head.waiting[-1]])
            if room < 0:
                break
            positions.append(head.waiting.pop())
        # Wait for the edge while the device could still do these in time, within reason.
        spare_s = head.deadline - now - (len(positions) + 1) * head.timings.local_s(pace_s)
        expected_s = max(pace_s, head.timings.edge_s(pace_s))
        wait_s = min(max(spare_s, expected_s), _MOST_SLOTS_AT_EDGE * expected_s)
        return self._hand_out(Share(head, positions[::-1], True, now, now + wait_s))

    def returned(
        self, share: Share, outcome: BatchResult | None, now: float, cause: BaseException | None
    ) -> None:
        """A share came back: whole, in part, or with None not at all."""
        self.advance(now)
        submission, results = share.submission, outcome.results if outcome else []
        if outcome is not None and results:
            if share.at_edge:
                submission.timings.ran_at_edge((now - share.began) / len(results))
            else:
                submission.timings.ran_locally(outcome.busy_s / len(results))
        elif outcome is None:
            submission.timings.lost_at_edge((now - share.began) / len(share.positions))
        if submission not in self.submissions:
            self._shares.discard(share)
            return
        for position, result in zip(share.positions, results, strict=False):
            if position not in submission.results:
                submission.results[position] = result
                submission.offloaded += share.at_edge
        if share in self._shares:
            self._take_back(share)
        elif results:
            submission.waiting = deque(_unfinished(submission, submission.waiting))
        if outcome is not None and outcome.error and len(results) < len(share.positions):
            self._fail(share, share.positions[len(results)], outcome.error, cause)
        else:
            self._end_if_complete(submission)

    def advance(self, now: float) -> None:
        for share in [share for share in self._shares if share.overdue_at <= now]:
            self._take_back(share)
        for submission in [entry for entry in self.submissions if entry.deadline <= now]:
            submission.on_time = False
            if submission.extensions_s:
                self._on_deadline(submission)
                submission.deadline = now + submission.extensions_s.pop()
                self.submissions.remove(submission)
                self.submissions.append(submission)
            else:
                self._end(submission)

    def _hand_out(self, share: Share) -> Share:
        self._shares.add(share)
        return share

    def _take_back(self, share: Share) -> None:
        """To the front, so that what the edge failed on goes to the device next."""
        self._shares.remove(share)
        share.submission.waiting.extendleft(_unfinished(share.submission, share.positions)[::-1])

    def _end_if_complete(self, submission: Submission) -> None:
        if len(submission.results) == len(submission.items):
            self._end(submission)

    def _end(self, submission: Submission, error: HandlerError | None = None) -> None:
        self.submissions.remove(submission)
        self._on_deadline(submission)
        results = submission.results_in_order()
        submission.on_end(error or Outcome(results, submission.on_time, submission.offloaded))

    def _fail(self, share: Share, position: int, text: str, cause: BaseException | None) -> None:
        submission, where = share.submission, "at the edge" if share.at_edge else "on the device"
        message = f"handler {submission.handler!r} failed on item {position} {where}: {text}"
        error = HandlerError(message, position, submission.results_in_order())
        error.__cause__ = cause
        self._end(submission, error)


def _unfinished(submission: Submission, positions: Iterable[int]) -> list[int]:
    return [position for position in positions if position not in submission.results]
