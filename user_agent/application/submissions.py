"""One submission: its items, who has which, and what has come of them."""

import math
from collections import OrderedDict
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import Any

from user_agent.application.costs import Costs
from user_agent.application.outcomes import Cause, Outcome, Source, Timings
from whittle_common.base.errors import HandlerError
from whittle_common.work.batches import Loss
from whittle_common.work.handlers import Handler


@dataclass(eq=False)
class Submission:
    """An item may run twice, but only its first result is kept."""

    handler: Handler
    items: list[bytes]
    """Encoded values."""
    all_bytes: bool
    costs: Costs
    began: float
    deadline: float
    on_end: Callable[[Outcome | HandlerError], None]
    extension_s: float = 0.0
    extensions: int = 0
    """How often it may still be queued again, each time with `extension_s` more."""

    def __post_init__(self) -> None:
        count = len(self.items)
        self.number, self.is_open, self.on_time = 0, True, True
        self.item_bytes = sum(map(len, self.items)) / max(count, 1)
        self.results: list[Any] = [None] * count
        self.sources: list[Source | None] = [None] * count
        self.versions: list[str | None] = [None] * count
        self.unfinished = count
        self.waiting = OrderedDict.fromkeys(range(count))
        """In nobody's hands. The device takes from the front, the edge from the back."""
        self.for_device: dict[int, None] = {}
        self.for_edge: dict[int, None] = {}
        self.here: set[int] = set()
        self.stint: Chunk | None = None
        """The latest chunk with items that are here."""
        self.sent: dict[int, None] = {}
        self.overdue_at = math.inf
        """When the edge should have answered for all that is sent."""
        self.barred: dict[int, str | None] = {}
        """Items that the edge is not to have again, each with its error, if it was one."""
        self.suspects: set[int] = set()
        """Items whose batch lost its worker. Each goes alone from then on."""
        self.refused_by: tuple[object, ...] = ()
        """The stations that have said that it cannot be in time."""
        self.follow_s = self.reserve_s = 0.0
        """For a job's later stages: of a server's time, and of the time until the deadline."""
        self.timings = Timings(waiting=math.inf)
        self.loss: Loss | None = None
        self.cause: Cause | None = None
        self.ended_at = math.inf

    @property
    def runs_here(self) -> bool:
        return self.handler.on_device is not None

    @property
    def edge_s(self) -> float:
        """What one of its items takes of a server."""
        return self.costs.item_s + self.costs.byte_s * self.item_bytes

    @property
    def as_if_here_s(self) -> float:
        """The model needs a time on the device even for a handler that does not run there."""
        return self.costs.local.typical if self.runs_here else self.edge_s * self.costs.speedup

    @property
    def left(self) -> int:
        """Unfinished, and not just a matter of the device getting through what it has begun."""
        return len(self.waiting) + len(self.for_device) + len(self.for_edge) + len(self.sent)

    @property
    def sendable(self) -> int:
        return len(self.waiting) + len(self.for_edge)

    @property
    def useful_until(self) -> float:
        return self.deadline + self.extensions * self.extension_s - self.reserve_s

    def take_for_device(self, may_double: bool) -> int | None:
        """With `may_double`, an item that the edge has will do if there is no other."""
        if self.for_device:
            position = self.for_device.popitem()[0]
        elif self.waiting:
            position = self.waiting.popitem(last=False)[0]
        else:
            # The last that was sent is the least likely to be running.
            sent = (position for position in reversed(self.sent) if position not in self.here)
            if not may_double or (position := next(sent, -1)) < 0:
                return None
        self.here.add(position)
        return position

    def next_for_edge(self) -> int | None:
        return next(reversed(self.for_edge or self.waiting), None)

    def send(self, position: int) -> None:
        del (self.for_edge if position in self.for_edge else self.waiting)[position]
        self.sent[position] = None

    def keep(self, position: int) -> None:
        """The edge cannot be sent this item."""
        del (self.for_edge if position in self.for_edge else self.waiting)[position]
        self.barred[position] = None
        self.put_back(position)

    def put_back(self, position: int) -> None:
        """Offer an unfinished item to whichever side may have it and does not."""
        if self.sources[position] or position in self.sent:
            return
        if position in self.here:
            if position not in self.barred:
                self.for_edge[position] = None
        elif position in self.barred:
            self.for_device[position] = None
        else:
            self.for_edge.pop(position, None)
            self.waiting[position] = None
            first = next(iter(self.waiting))
            self.waiting.move_to_end(position, last=position > first)

    def finish(self, position: int, result: Any, source: Source, version: str) -> None:
        if self.sources[position] is None:
            self.results[position], self.sources[position] = result, source
            self.versions[position] = version if source == "edge" and version else None
            self.unfinished -= 1
            for place in (self.waiting, self.for_device, self.for_edge, self.sent, self.barred):
                place.pop(position, None)

    def outcome(self) -> Outcome:
        return Outcome(
            results=self.results,
            on_time=self.on_time,
            offloaded=self.sources.count("edge"),
            sources=self.sources,
            timings=self.timings.cut_to(self.ended_at - self.began),
            cause=self.cause,
            versions=self.versions,
        )

    def error(self, position: int, where: str, text: str) -> HandlerError:
        message = f"handler {self.handler.name!r} failed on item {position} {where}: {text}"
        return HandlerError(message, position, self.results)


@dataclass(eq=False)
class Chunk:
    """Items of one handler, from one submission or several, in somebody's hands."""

    parts: list[tuple[Submission, int]]
    began: float
    expected_s: float
    size_bytes: int = 0
    due: float = math.inf
    """As the station was told."""
    results: list[bytes] = field(default_factory=list)
    """The device's thread adds each as it is made."""

    @property
    def first(self) -> Submission:
        return self.parts[0][0]

    @property
    def items(self) -> list[bytes]:
        return [submission.items[position] for submission, position in self.parts]

    def is_of_use(self, lost: Container[Submission]) -> bool:
        return any(
            submission.is_open and not submission.sources[position] and submission not in lost
            for submission, position in self.parts
        )
