"""What a station tells its agents: Welcomes, Decisions, and who must hear of a change."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from bs_server.auction.auction import Auction
from bs_server.cell.clock import VirtualClock
from bs_server.cell.overload.pacer import Pacer
from bs_server.cell.roster import Layout, Member
from whittle_common.base.arrays import Bools
from whittle_common.protocol.messages import Decision, Rules, Welcome

_EPOCH_STEP = 2**32


class _Told(NamedTuple):
    rules: Rules
    pace_s: float | None
    announced_s: float | None
    handlers: tuple[str, ...]


class Announcements:
    """An agent that adapts takes news within its epoch. Any other reads the rules and the pace
    only when a server is new to it, so to those each change looks like a restart."""

    def __init__(
        self,
        epoch: int,
        rules: Rules,
        clock: VirtualClock | Pacer,
        auction: Auction,
        handlers: Collection[str],
    ) -> None:
        self._epoch = self._shown_epoch = epoch
        self._clock, self._auction, self._handlers = clock, auction, handlers
        self._told = self._now(rules)

    def welcome(self, member: Member, slot: int, started: bool) -> Welcome:
        told, band = self._told, self._auction.band
        member.epoch = self._epoch if member.hello.adapts else self._shown_epoch
        return Welcome(
            epoch=member.epoch,
            slot=slot,
            rules=told.rules,
            # Standing bids do not wait for slots, so a stretch is nothing to them.
            pace_s=told.pace_s if member.standing else told.announced_s,
            started=started,
            prices=self._auction.prices,
            handlers=tuple(self._handlers),
            standing=member.standing,
            band=band.terms if band else None,
        )

    def revise(self, members: Sequence[Member], rules: Rules) -> tuple[list[Member], list[Member]]:
        """Who needs a Welcome ahead of this slot's Decision, and who needs one after it."""
        old, new = self._told, self._now(rules)
        if new == old:
            return [], []
        self._told = new
        restart = (new.pace_s, new.announced_s) != (old.pace_s, old.announced_s)
        restart |= dataclasses.replace(rules, servers=old.rules.servers) != old.rules
        self._shown_epoch = (self._shown_epoch + restart * _EPOCH_STEP) % 2**64
        for_all = (rules, new.handlers) != (old.rules, old.handlers)
        for_standing = new.pace_s != old.pace_s
        return (
            [m for m in members if m.hello.adapts and (for_all or (for_standing and m.standing))],
            [m for m in members if not m.hello.adapts and restart],
        )

    def decisions(
        self, slot: int, next_slot: int | None, layout: Layout, granted: Bools
    ) -> Iterator[tuple[Member, Decision]]:
        """How the slot ended. A member with a standing bid is told only of the last."""
        members, _, edges = layout
        prices, band, pace_s = self._auction.prices, self._auction.band, self._clock.announced_s
        passed = 1 if next_slot is None else next_slot - slot
        spans = list(zip(members, edges, edges[1:], strict=False))
        if any(member.offers is None and not member.standing for member in members):
            # Whoever is told last is late first. Shared out, that shows as the overload that it is.
            spans.sort(key=lambda span: hash((int.from_bytes(span[0].agent), slot)))
        for member, first, end in spans:
            if member.standing and next_slot is not None:
                member.allow_messages(passed)
            else:
                # Nobody is late for a slot that was already open when it joined.
                late = member.offers is None and member.joined_slot < slot and not member.standing
                own = granted[first:end]
                member.end_slot(own, passed)
                decision = Decision(
                    epoch=member.epoch,
                    slot=slot,
                    granted=own,
                    prices=prices,
                    next_slot=next_slot,
                    late=late,
                    pace_s=pace_s,
                )
                if band is not None:
                    decision.band, decision.width_hz = band.terms, band.widths_hz[first:end][own]
                yield member, decision

    def _now(self, rules: Rules) -> _Told:
        return _Told(rules, self._clock.pace_s, self._clock.announced_s, tuple(self._handlers))
