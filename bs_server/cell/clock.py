"""When a slot closes: on a fixed grid, or once everybody has bid. Time is handed in."""

import math
from dataclasses import dataclass


@dataclass
class WallClock:
    """Slot n closes n + 1 paces after the start, so lateness never adds up."""

    pace_s: float
    _start: float = math.inf

    def start(self, now: float, slot: int = 0) -> None:
        self._start = now - slot * self.pace_s

    def closes_at(self, slot: int, all_bid: bool) -> float:
        return self._start + (slot + 1) * self.pace_s

    def slot_after(self, slot: int, now: float) -> int:
        """After a stall, the slots that passed are skipped, not hurried through."""
        return max(slot + 1, int((now - self._start) / self.pace_s))


class VirtualClock:
    """A slot takes as long as its slowest agent."""

    pace_s = announced_s = None

    def start(self, now: float) -> None:
        pass

    def heard(self, member: object, now: float) -> None:
        pass

    def left(self, member: object) -> None:
        pass

    def lingers(self, now: float) -> bool:
        return False

    def closes_at(self, slot: int, all_bid: bool) -> float:
        return -math.inf if all_bid else math.inf

    def slot_after(self, slot: int, now: float) -> int:
        return slot + 1
