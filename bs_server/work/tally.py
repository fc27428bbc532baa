"""What the scheduler of real work has done, counted for whoever watches it."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple


class Hold(StrEnum):
    """Why work was turned away or held back."""

    TOO_LATE = "too_late"
    SLOW_UPLOAD = "slow_upload"
    UPLINK_FULL = "uplink_full"
    UNREAD_RESULTS = "unread_results"
    MEMORY = "memory"
    CONFINED = "confined"
    CAPPED = "capped"
    NO_WORKERS = "no_workers"
    DRAINING = "draining"

    @property
    def text(self) -> str:
        return _HOLD_TEXTS[self]


_HOLD_TEXTS = {
    Hold.TOO_LATE: "it could not have been answered by its deadline",
    Hold.SLOW_UPLOAD: "its upload could not be in time, and was stopped",
    Hold.UPLINK_FULL: "the uplink that its device shares had no time for it",
    Hold.UNREAD_RESULTS: "its device has not read its earlier results",
    Hold.MEMORY: "items and results have filled --work-memory-mb",
    Hold.CONFINED: "its device's earlier work crashed a worker, or may be hanging one",
    Hold.CAPPED: "its device has had its --max-share",
    Hold.NO_WORKERS: "no worker is ready",
    Hold.DRAINING: "the station is stopping",
}


class CallRecord(NamedTuple):
    """One call of a handler that has ended."""

    handler: str
    version: str
    items: int
    queued_s: list[float]
    """How long each device's part of it had waited at the station."""
    run_s: float


@dataclass
class HandlerTally:
    """One handler's counts, since the start."""

    calls: int = 0
    items: int = 0
    misses: Counter[str] = field(default_factory=Counter)
    """Grants that ended without results, by "error" or the kind of loss."""
    is_starved: bool = False
    """Most of its work has lately been passed over, while other handlers' work ran."""


@dataclass
class WorkTally:
    """The scheduler's counts since the start, and hooks for what a count cannot hold."""

    grants: int = 0
    """To standing bids."""
    waited_s: float = 0.0
    """From wanting a grant to getting it, summed over those."""
    busy_s: float = 0.0
    """Of the calls that have ended."""
    endings: Counter[str] = field(default_factory=Counter)
    """Of grants, by "done", "error", or the kind of loss."""
    holds: Counter[Hold] = field(default_factory=Counter)
    by_handler: defaultdict[str, HandlerTally] = field(
        default_factory=lambda: defaultdict(HandlerTally)
    )
    """Only the station's own handlers, so that no device can add a name."""
    memory_bytes: int = 0
    """Of items and results, held now."""
    on_grant: Callable[[float], None] = lambda waited_s: None
    on_call: Callable[[CallRecord], None] = lambda call: None
    on_hold: Callable[[Hold, str], None] = lambda why, user: None

    def called(self, call: CallRecord) -> None:
        self.busy_s += call.run_s
        tally = self.by_handler[call.handler]
        tally.calls += 1
        tally.items += call.items
        self.on_call(call)

    def held(self, why: Hold, user: str) -> None:
        self.holds[why] += 1
        self.on_hold(why, user)
