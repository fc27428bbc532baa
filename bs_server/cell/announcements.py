"""The rules and the pace as agents know them, and who must be told when they change."""

import dataclasses
from collections.abc import Sequence

from bs_server.cell.roster import Member
from whittle_common.protocol.messages import Rules

_EPOCH_STEP = 2**32


class Announcements:
    """An agent that adapts takes news within its epoch. Any other reads the rules and the pace
    only when a server is new to it, so to those each change looks like a restart."""

    def __init__(self, epoch: int, rules: Rules, pace_s: float | None) -> None:
        self._epoch = self._shown_epoch = epoch
        self._rules, self._pace_s, self._announced_s = rules, pace_s, pace_s

    def epoch_for(self, member: Member) -> int:
        return self._epoch if member.hello.adapts else self._shown_epoch

    def pace_for(self, member: Member) -> float | None:
        """Standing bids do not wait for slots, so a stretch is nothing to them."""
        return self._pace_s if member.standing else self._announced_s

    def revise(
        self,
        members: Sequence[Member],
        rules: Rules,
        pace_s: float | None,
        announced_s: float | None,
    ) -> tuple[list[Member], list[Member]]:
        """Who needs a Welcome ahead of this slot's Decision, and who needs one after it."""
        if (rules, pace_s, announced_s) == (self._rules, self._pace_s, self._announced_s):
            return [], []
        new_rules, new_pace = rules != self._rules, pace_s != self._pace_s
        restart = announced_s != self._announced_s or new_pace
        restart |= dataclasses.replace(rules, servers=self._rules.servers) != self._rules
        self._rules, self._pace_s, self._announced_s = rules, pace_s, announced_s
        self._shown_epoch = (self._shown_epoch + restart * _EPOCH_STEP) % 2**64
        return (
            [m for m in members if m.hello.adapts and (new_rules or (new_pace and m.standing))],
            [m for m in members if not m.hello.adapts and restart],
        )
