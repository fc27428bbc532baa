"""The open submissions in order of deadline, and what a returned chunk does to them."""

import bisect
import contextlib
import math
from collections.abc import Callable, Iterator
from operator import attrgetter

from user_agent.application.outcomes import Cause, Source, Timings
from user_agent.application.submissions import Chunk, Submission
from whittle_common.base import limits
from whittle_common.base.errors import HandlerError
from whittle_common.work import values
from whittle_common.work.batches import BatchResult, Loss

_ORDER = attrgetter("deadline", "number")
_SEEN_SINGLY = 12
_AT_EDGE = "at the edge"
_TOO_LARGE = f"its result is past the limit of {limits.ITEM_BYTES:,} bytes"
_LOST = {
    Loss.CRASHED: "its worker died",
    Loss.TIMED_OUT: "it ran past the server's --handler-timeout",
}


class Backlog:
    """`on_deadline` hears of every task as it ends. `explain` says why one has missed."""

    def __init__(
        self,
        on_deadline: Callable[[Submission], None],
        explain: Callable[[Submission, float], Cause],
    ) -> None:
        self._on_deadline, self._explain = on_deadline, explain
        self.missed_at = self._now = -math.inf
        self.submissions: list[Submission] = []
        self.on_retry: Callable[[str, str], None] = lambda handler, why: None
        """Hears of an item that failed at the edge, and is left to the device."""
        self.added = 0

    @property
    def due(self) -> float:
        return self.submissions[0].deadline if self.submissions else math.inf

    def spans(self) -> Iterator[range]:
        """The first submissions one by one, then ever more at once: a dozen spans hold 10,000."""
        first, count = 0, len(self.submissions)
        while first < count:
            end = first + 1 + max(first - _SEEN_SINGLY, 0) // 2
            # The last is always seen for itself.
            end = max(min(end, count - 1), first + 1)
            yield range(first, end)
            first = end

    def add(self, submission: Submission, now: float) -> None:
        self.added, self._now = self.added + 1, now
        submission.number, submission.is_open = self.added, True
        bisect.insort(self.submissions, submission, key=_ORDER)
        if not submission.unfinished:
            self._end(submission)

    def withdraw(self, submission: Submission) -> None:
        if submission.is_open:
            submission.is_open = False
            place = bisect.bisect_left(self.submissions, _ORDER(submission), key=_ORDER)
            del self.submissions[place]

    def advance(self, now: float) -> None:
        self._now = now
        while self.due <= now:
            submission = self.submissions[0]
            submission.cause = submission.cause or self._explain(submission, now)
            submission.on_time, self.missed_at = False, now
            if submission.extensions > 0:
                self._on_deadline(submission)
                self.withdraw(submission)
                submission.extensions -= 1
                submission.deadline = math.nextafter(now + submission.extension_s, math.inf)
                self.add(submission, now)
            else:
                self._give_up(submission)

    def close(self, now: float) -> None:
        self._now = now
        for submission in self.submissions[::-1]:
            submission.on_time, submission.cause = False, submission.cause or "closed"
            self._give_up(submission)

    def back_from_device(
        self, chunk: Chunk, outcome: BatchResult, cause: BaseException | None
    ) -> None:
        for submission, position in chunk.parts:
            submission.here.discard(position)
            submission.stint = None if submission.stint is chunk else submission.stint
            submission.timings = Timings(chunk.began - submission.began, running=math.inf)
        rest, error = self._keep(chunk, outcome, "device")
        if rest and error:
            submission, position = rest[0]
            if submission.is_open and not submission.sources[position]:
                failure = submission.error(position, "on the device", error)
                failure.__cause__ = cause
                self._end(submission, failure)
        for submission, position in reversed(rest):
            submission.put_back(position)

    def back_from_edge(self, chunk: Chunk, outcome: BatchResult | Loss, timings: Timings) -> None:
        """`timings` are from when the chunk set out."""
        for submission, position in chunk.parts:
            submission.sent.pop(position, None)
            submission.timings = Timings(chunk.began - submission.began, *timings[1:])
            submission.loss = outcome if isinstance(outcome, Loss) else None
        if isinstance(outcome, BatchResult):
            rest, error = self._keep(chunk, outcome, "edge")
            if rest and (error or not outcome.results):
                self._failed_at_edge(*rest[0], error or _TOO_LARGE, is_fault=bool(error))
        else:
            rest = chunk.parts
            # Any item of the batch may be the one at fault, and a crash may be the fault of none.
            is_unclear = outcome is Loss.CRASHED or len(rest) > 1
            for submission, position in rest if outcome in _LOST else ():
                if is_unclear and not submission.runs_here and position not in submission.suspects:
                    submission.suspects.add(position)
                else:
                    self._failed_at_edge(submission, position, _LOST[outcome], is_fault=False)
        for submission, position in reversed(rest):
            submission.put_back(position)

    def _keep(
        self, chunk: Chunk, outcome: BatchResult, source: Source
    ) -> tuple[list[tuple[Submission, int]], str | None]:
        """Returns the parts without a result, and what went wrong with the first of them."""
        for done, ((submission, position), data) in enumerate(
            zip(chunk.parts, outcome.results, strict=False)
        ):
            if submission.is_open:
                try:
                    submission.finish(position, values.decode(data), source, outcome.version)
                except values.BadValue as error:
                    return chunk.parts[done:], str(error)
                if not submission.unfinished:
                    self._end(submission)
        return chunk.parts[len(outcome.results) :], outcome.error

    def _failed_at_edge(
        self, submission: Submission, position: int, text: str, is_fault: bool
    ) -> None:
        if not submission.is_open or submission.sources[position]:
            return
        if not submission.runs_here:
            self._end(submission, submission.error(position, _AT_EDGE, text))
        else:
            submission.barred[position] = text if is_fault else None
            self.on_retry(submission.handler.name, text)

    def _give_up(self, submission: Submission) -> None:
        """An error at the edge stands, if the device did not get to try the item."""
        if (stint := submission.stint) is not None:
            for (owner, position), data in zip(stint.parts, stint.results[:], strict=False):
                if owner is submission:
                    with contextlib.suppress(values.BadValue):
                        submission.finish(position, values.decode(data), "device", "")
        errors = (
            submission.error(at, _AT_EDGE, why) for at, why in submission.barred.items() if why
        )
        self._end(submission, next(errors, None))

    def _end(self, submission: Submission, error: HandlerError | None = None) -> None:
        self.withdraw(submission)
        submission.ended_at = max(self._now, submission.began)
        self._on_deadline(submission)
        submission.on_end(error or submission.outcome())
