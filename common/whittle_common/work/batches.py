"""A batch of items, and what comes of it, wherever it runs."""

import math
from dataclasses import dataclass
from enum import StrEnum


@dataclass(slots=True)
class Job:
    handler: str
    items: list[bytes]
    budget_s: float
    """No item is begun after so long."""
    room_bytes: float = math.inf
    """For the results."""
    encoded: bool = True
    """Items and results are values in the codec's form. Otherwise they are the bytes themselves."""


@dataclass(slots=True)
class BatchResult:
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
    """It was not begun: its deadline had passed, or its device had no more use for it."""
    CRASHED = "crashed"
    """Its worker died under it."""
    TIMED_OUT = "timed_out"
    """It ran past --handler-timeout, and its worker was ended."""
    CUT_OFF = "cut_off"
    """The way to the worker failed, through no fault of the batch."""
