"""A batch of items, and what comes of it, wherever it runs."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

CALL_S = 0.02
"""Work is cut to this: short enough for urgent work to get a server soon, long beside a message."""


@dataclass(slots=True)
class Job:
    """Items for a worker to put through a handler."""

    handler: str
    items: list[bytes]
    budget_s: float
    """No item is begun after so long. Another thread may cut it while the job runs."""
    room_bytes: float = math.inf
    """For the results."""
    encoded: bool = True
    """Items and results are values in the codec's form. Otherwise they are the bytes themselves."""
    is_shared: bool = False
    """It holds the items of several grants, so a batch that raises is not tried item by item."""


@dataclass(slots=True)
class BatchResult:
    """What a worker made of a job."""

    results: list[bytes]
    """For the first items, in order; fewer than were sent if time or room ran out."""
    busy_s: float
    error: str | None = None
    """What the handler raised on the item after those."""
    version: str = ""
    """Of the handler that gave them, as its worker knows it."""


class Loss(StrEnum):
    """Why a batch has no result."""

    EXPIRED = "expired"
    """It was not begun: it could not be in time, or its device had no more use for it."""
    SLOW_UPLOAD = "slow_upload"
    """It could not arrive in time."""
    REFUSED = "refused"
    """The station had no room for it."""
    CRASHED = "crashed"
    """Its worker died under it."""
    TIMED_OUT = "timed_out"
    """It ran past --handler-timeout, and its worker was ended."""
    CUT_OFF = "cut_off"
    """The way to the worker failed, through no fault of the batch."""


class CallCost(NamedTuple):
    """The seconds that a handler takes at the edge."""

    fixed_s: float
    """For each batch."""
    item_s: float
    byte_s: float
    batch: int

    def of(self, items: int, size_bytes: float) -> float:
        batches = math.ceil(items / self.batch)
        return batches * self.fixed_s + items * self.item_s + size_bytes * self.byte_s

    def in_full_batches(self, items: float, size_bytes: float) -> float:
        """What such items take of a server, if they share their batches with others."""
        return items * (self.fixed_s / self.batch + self.item_s) + size_bytes * self.byte_s
