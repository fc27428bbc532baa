"""Letting streams in, and settling who owns a name.

An agent that restarts looks just like a second agent with the same name. The difference is
whether the present holder is alive, so the holder is asked.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from bs_server.cell.roster import Link, Member, Roster
from whittle_common.protocol.messages import Downward, Hello, Probe, Reason, Refusal

PROBE_WAIT_S = 1.0


@dataclass
class _Challenge:
    hello: Hello
    rivals: list[Member]
    deadline: float


class Admission:
    """`send` of a Refusal must also remove that link; `admit` lets a stream in."""

    def __init__(
        self,
        roster: Roster,
        send: Callable[[Link, Downward], None],
        admit: Callable[[Link, Hello, float], None],
    ) -> None:
        self._roster, self._send, self._admit = roster, send, admit
        self.waiting: dict[Link, _Challenge] = {}

    @property
    def due(self) -> float:
        """Challenges are kept in the order in which they fall due."""
        return next(iter(self.waiting.values())).deadline if self.waiting else math.inf

    def consider(self, link: Link, hello: Hello, now: float) -> None:
        if refusal := self._roster.refusal(hello):
            self._send(link, refusal)
            return
        rivals = self._roster.rivals(hello)
        if all(rival.token == hello.token for rival in rivals):
            self._replace(rivals)
            self._admit(link, hello, now)
            return
        self.waiting[link] = _Challenge(hello, rivals, now + PROBE_WAIT_S)
        for rival in rivals:
            if not rival.probed:
                rival.probed = True
                self._send(rival.link, Probe())

    def answered(self, holder: Member) -> None:
        """A probed member is alive: it keeps its names."""
        holder.probed = False
        for link, challenge in list(self.waiting.items()):
            if holder in challenge.rivals:
                name = next(
                    n for n in challenge.hello.names if self._roster.holders.get(n) is holder
                )
                text = f"the name {name!r} is in use by an agent that is running"
                self._send(link, Refusal(Reason.NAME_IN_USE, text))

    def advance(self, now: float) -> None:
        """Take their names from the holders that stayed silent."""
        while self.waiting and self.due <= now:
            link = next(iter(self.waiting))
            challenge = self.waiting.pop(link)
            self._replace(challenge.rivals)
            self.consider(link, challenge.hello, now)

    def _replace(self, rivals: list[Member]) -> None:
        for rival in rivals:
            if self._roster.members.get(rival.link) is rival:
                text = f"a newer connection took over the name {rival.names[0]!r}"
                self._send(rival.link, Refusal(Reason.REPLACED, text))
