"""The base station as a state machine: messages and the time go in, messages come out."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from bs_server.auction.auction import Auction
from bs_server.auction.central import unsuited
from bs_server.cell.admission import Admission
from bs_server.cell.announcements import Announcements
from bs_server.cell.barrier import Barrier
from bs_server.cell.bids import SlotBids
from bs_server.cell.clock import VirtualClock
from bs_server.cell.overload.pacer import Pacer
from bs_server.cell.roster import Layout, Link, Member, Roster
from bs_server.cell.settings import ServerSettings, servers_of
from bs_server.work.by_slot import WorkBySlot
from bs_server.work.scheduler import WorkScheduler
from whittle_common.base import limits
from whittle_common.base.arrays import Bools
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.policies.registry import traits_of
from whittle_common.protocol.messages import (
    Downward,
    Grant,
    Hello,
    Offers,
    Reason,
    Refusal,
    Report,
    Rules,
    Upward,
)
from whittle_common.protocol.work import Opening
from whittle_common.work.handlers import Handler


@dataclass
class Tally:
    """What the slots have come to, since the start."""

    slots: int = 0
    skipped_slots: int = 0
    user_slots: int = 0
    late_user_slots: int = 0
    grants: int = 0
    last_in_use: int = 0
    """Servers that the last slot granted, or found still at work."""


class Station:
    """One cell: lets streams in, collects their bids, and closes each slot with an auction.

    After every call, send what `take_outgoing` returns; call `advance` when `due` comes.
    """

    def __init__(
        self,
        scenario: Scenario,
        settings: ServerSettings,
        epoch: int,
        handlers: Mapping[str, Handler] | None = None,
    ) -> None:
        servers = servers_of(scenario, settings)
        self.handlers = {} if handlers is None else handlers
        self.roster = Roster(scenario.seed, settings.max_users)
        self.auction = Auction(scenario, servers)
        self.bids = SlotBids(scenario, self.auction, is_virtual=settings.pace is None)
        self.clock: VirtualClock | Pacer = VirtualClock()
        if settings.pace is not None:
            self.clock = Pacer(settings.pace, settings.longest_slot_s, self.roster)
        self.scheduler = WorkScheduler(self.handlers, servers, settings, self.auction.rejected)
        """Real work. Its own shell drives it, and must advance it after every call here."""
        self.by_slot = WorkBySlot(self.scheduler, scenario)
        self.epoch, self.slot, self.opened_at = epoch, 0, math.inf
        self.started = self.over = False
        self.is_draining = False
        """Users that leave are still owed the answers to their running calls."""
        self.tally = Tally()
        self.on_close: Callable[[int, Layout, Offers, Bools], None] | None = None
        """Told each slot's number, users, offers and grants."""
        self._slots, self._granted_slot = scenario.slots or math.inf, -1
        self._takes_standing_bids = self._can_take_standing_bids(scenario)
        self._admission = Admission(self.roster, self.send, self._admit)
        self._barrier = Barrier(self.roster, settings)
        self._news = Announcements(epoch, self.rules, self.clock, self.auction, self.handlers)
        self._outgoing: list[tuple[Link, Downward]] = []
        self._change: tuple[Scenario, ServerSettings] | None = None

    @property
    def rules(self) -> Rules:
        return self.bids.rules

    @property
    def finished(self) -> bool:
        """The last slot has closed, and the agents have left."""
        return self.over and not self.roster.members

    @property
    def grants(self) -> int:
        """For a slot or to a standing bid, since the start."""
        return self.tally.grants + self.scheduler.tally.grants

    @property
    def due(self) -> float:
        """When `advance` next has something to do."""
        return min(self._closes_at, self._barrier.give_up_at, self._admission.due)

    def start_if_complete(self, now: float) -> None:
        """Start the clock, unless users are still expected. Call it once on opening."""
        if not self.started and self._barrier.is_complete:
            self.started, self.opened_at = True, now
            self.clock.start(now)

    def take_outgoing(self) -> list[tuple[Link, Downward]]:
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def send(self, link: Link, message: Downward) -> None:
        """A Refusal is counted, and ends the stream."""
        self._outgoing.append((link, message))
        if isinstance(message, Refusal):
            self.auction.rejected[message.reason] += 1
            self.leave(link)

    def receive(self, link: Link, message: Upward, now: float) -> None:
        member = self.roster.members.get(link)
        if isinstance(message, Hello) and not member and link not in self._admission.waiting:
            if refusal := unsuited(message, self.rules):
                self.send(link, refusal)
            else:
                self._admission.consider(link, message, now)
        elif member is None or isinstance(message, Hello):
            self.send(
                link, Refusal(Reason.MALFORMED, "say hello only once, then await the welcome")
            )
        elif member.probed and not isinstance(message, Report):
            self._admission.answered(member)
        elif not member.spend_message():
            text = f"too many messages: the limit is {limits.MESSAGES_PER_SLOT} a slot"
            self.send(link, Refusal(Reason.FLOODING, text))
        elif isinstance(message, Report):
            self.bids.take(member, message, None if self.over else self.slot)
            if not member.standing:
                self.clock.heard(member, now)

    def leave(self, link: Link) -> None:
        self._admission.waiting.pop(link, None)
        if member := self.roster.members.get(link):
            self.roster.remove(member)
            self.clock.left(member)
            self.bids.left(member)
            if member.standing and not self.is_draining:
                self.scheduler.evict(member.names, "its user has left the cell")
            if self.started:
                self._barrier.miss(member)

    def advance(self, now: float) -> None:
        """Raises RunError if the virtual clock has waited too long for somebody."""
        self._admission.advance(now)
        if now >= self._closes_at:
            if not self.clock.lingers(now):
                self._close_slot(now)
        elif now >= self._barrier.give_up_at:
            self._barrier.give_up(self.slot if self.started else None, self.over)
            for link in list(self.roster.members) if self.over else ():
                self.leave(link)

    def claim(self, grant: Grant) -> bool:
        """Use up a slot's grant. If it was good, the scheduler may take its work."""
        member = self.roster.known_as(grant.user, grant.epoch, grant.token)
        if member and grant.slot == self._granted_slot and member.claim(grant.user):
            return True
        self.auction.rejected[Reason.NO_GRANT] += 1
        return False

    def vouches_for(self, opening: Opening) -> bool:
        """Whether a Work stream belongs to a user that was told to open one."""
        member = self.roster.known_as(opening.user, opening.epoch, opening.token)
        return member is not None and member.standing

    def check_change(self, scenario: Scenario) -> None:
        """Raises InputError if these rules would cost somebody their place."""
        rules = Rules.of(scenario)
        for member in self.roster.members.values():
            if refusal := unsuited(member.hello, rules):
                raise InputError(f"an agent would have to leave: {refusal.text}")
        if self._can_take_standing_bids(scenario) != self._takes_standing_bids:
            raise InputError("with real work, a change to or from stlw needs a restart")

    def change(self, scenario: Scenario, settings: ServerSettings, now: float) -> None:
        """M holds at once. Bids are already on their way, so the rest waits for the next slot."""
        self.auction.servers = servers_of(scenario, settings)
        self.scheduler.change(self.auction.servers, settings, now)
        self.roster.max_users, self._change = settings.max_users, (scenario, settings)
        if not self.roster.members:
            self._apply_change(now)
            self._news.revise([], self.rules)

    @property
    def _closes_at(self) -> float:
        if self.over or not self.started:
            return math.inf
        all_bid = self.bids.reports == len(self.roster.members) and not self._barrier.absent
        return self.clock.closes_at(self.slot, all_bid)

    def _can_take_standing_bids(self, scenario: Scenario) -> bool:
        """Not where a decision needs more than one number of each user."""
        return bool(self.handlers) and not traits_of(scenario.policy).needs_stlw_order

    def _admit(self, link: Link, hello: Hello, now: float) -> None:
        standing = hello.standing and len(hello.names) == 1 and self._takes_standing_bids
        member = self.roster.add(link, hello, self.slot, standing)
        self._barrier.absent.difference_update(hello.names)
        if not self.started:
            self._barrier.wait_from(now)
            self.start_if_complete(now)
        self._welcome([member])

    def _welcome(self, members: list[Member]) -> None:
        for member in members:
            refusal = unsuited(member.hello, self.rules)
            self.send(member.link, refusal or self._news.welcome(member, self.slot, self.started))

    def _apply_change(self, now: float) -> None:
        if self._change is not None:
            (scenario, settings), self._change = self._change, None
            self.bids.follow(scenario)
            self.by_slot.follow(scenario)
            if isinstance(self.clock, Pacer) and settings.pace is not None:
                self.clock.follow(settings.pace, settings.longest_slot_s, self.slot, now)

    def _close_slot(self, now: float) -> None:
        slot, tally, layout = self.slot, self.tally, self.roster.layout()
        offers = self.bids.close(slot, layout.members)
        held = self.by_slot.close_slot(offers.bids, self.opened_at, now) if self.handlers else 0
        granted = self.auction.decide(slot, layout.keys, offers, held)
        if self.on_close is not None:
            self.on_close(slot, layout, offers, granted)
        self._granted_slot, self.opened_at = slot, now
        self.slot = int(min(self.clock.slot_after(slot, now), self._slots))
        self.over = self.slot >= self._slots
        self._barrier.wait_from(now, self.over)
        if not self.over:
            self._apply_change(now)
        self._announce(slot, layout, granted)
        grants = int(np.count_nonzero(granted))
        self.by_slot.reserve(grants)
        tally.slots += 1
        tally.skipped_slots += self.slot - slot - 1
        tally.user_slots += len(layout.keys)
        tally.grants += grants
        tally.last_in_use = min(grants + self.scheduler.calls_running, self.auction.servers)

    def _announce(self, slot: int, layout: Layout, granted: Bools) -> None:
        """Tell everybody how the slot ended, and what has changed for the next."""
        ahead, after = self._news.revise(layout.members, self.rules)
        self._welcome(ahead)
        next_slot = None if self.over else self.slot
        for member, decision in self._news.decisions(slot, next_slot, layout, granted):
            self.tally.late_user_slots += decision.late and len(member.names)
            self._outgoing.append((member.link, decision))
        if not self.over:
            self._welcome(after)
