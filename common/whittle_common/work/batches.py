"""What comes of a batch of items, wherever it ran."""

from dataclasses import dataclass


@dataclass(slots=True)
class BatchResult:
    results: list[bytes]
    """For the first items, in order; fewer than were sent if time or room ran out."""
    busy_s: float
    error: str | None = None
    """What the handler raised on the item after those."""
