"""Tells an overloaded cell from one with a few slow agents: in it, most agents are late."""

from collections import Counter
from collections.abc import Collection

from bs_server.cell.roster import Member

_LATE_SHARE = 0.2
_LATE_SLOTS = 3
"""Fewer are a hiccup, however long it lasted."""
_MOST_SKIPPED = 8


class Lateness:
    """Over some slots, how many of each agent's reports came to nothing."""

    def __init__(self) -> None:
        self._due: Counter[bytes] = Counter()
        self._lost: Counter[bytes] = Counter()
        self._late_slots: Counter[bytes] = Counter()

    def add_slot(self, heard: Collection[Member], skipped: int) -> None:
        """Only streams that spoke during the slot count. A silent one is frozen, not slow."""
        skipped = min(skipped, _MOST_SKIPPED)
        due = Counter(member.agent for member in heard)
        lost = Counter(member.agent for member in heard if member.offers is None)
        self._due.update(due)
        self._lost.update(lost)
        self._late_slots.update((due if skipped else lost).keys())
        if skipped:
            missed = {agent: streams * skipped for agent, streams in due.items()}
            self._due.update(missed)
            self._lost.update(missed)

    @property
    def is_general(self) -> bool:
        late = sum(
            slots >= _LATE_SLOTS and self._lost[agent] > _LATE_SHARE * self._due[agent]
            for agent, slots in self._late_slots.items()
        )
        return 2 * late > len(self._due)
