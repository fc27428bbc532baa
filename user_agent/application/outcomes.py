"""What an application gets back: results, where the time went, and why they were late."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Source = Literal["edge", "device"]
Cause = Literal[
    "no_edge",
    "no_grant",
    "slow_link",
    "edge_busy",
    "slow_edge",
    "worker_lost",
    "slow_device",
    "too_much_work",
    "closed",
    "dropped",
    "stale",
]


class Timings(NamedTuple):
    """Where a submission's time went, in seconds. The parts add up to its latency.

    With several items, they follow the last to finish, or the last that was tried.
    """

    waiting: float = 0.0
    """On the device, for a grant or for its own thread."""
    sending: float = 0.0
    """On the way to the station."""
    queued: float = 0.0
    """At the station, for a server."""
    running: float = 0.0
    """In the handler, at the edge or on the device."""
    returning: float = 0.0
    """On the way back, and until a stale frame's result was taken."""

    def cut_to(self, latency_s: float) -> "Timings":
        """Each part gets what the earlier ones leave, and the last gets the rest."""
        parts = []
        for part_s in self[:-1]:
            parts.append(min(max(part_s, 0.0), latency_s))
            latency_s -= parts[-1]
        return Timings(*parts, latency_s)  # type: ignore[call-arg]


@dataclass(frozen=True)
class Outcome:
    """What came of one submission, or of one frame."""

    results: list[Any]
    """In the items' order; None where unfinished."""
    on_time: bool
    """Every item was finished by the first deadline."""
    offloaded: int
    """How many of the results came from the edge."""
    sources: list[Source | None] = field(default_factory=list, compare=False)
    """Which side, and so which model, gave each result; None where unfinished."""
    timings: Timings = field(default=Timings(), compare=False)
    """Seconds spent waiting, sending, queued, running and returning."""
    cause: Cause | None = field(default=None, compare=False)
    """Why it was late, in a word such as "no_grant" or "slow_link". None if it was not."""
    versions: list[str | None] = field(default_factory=list, compare=False)
    """Of the edge's handler or model that gave each result; None for any other."""

    @property
    def latency_s(self) -> float:
        """From the submission to its end."""
        return sum(self.timings)
