"""The base station as a state machine: messages and the time go in, messages come out."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from bs_server.auction.auction import Auction
from bs_server.auction.central import central_policy, unsuited
from bs_server.cell.admission import Admission
from bs_server.cell.announcements import Announcements
from bs_server.cell.barrier import Barrier
from bs_server.cell.clock import VirtualClock
from bs_server.cell.overload.pacer import Pacer
from bs_server.cell.roster import Link, Member, Roster, Seating
from bs_server.cell.settings import ServerSettings
from bs_server.work.by_slot import WorkBySlot
from bs_server.work.scheduler import WorkScheduler
from whittle_common.base import limits
from whittle_common.base.arrays import Bools
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import DEFAULT_USERS, Scenario
from whittle_common.model.world import default_servers
from whittle_common.policies.registry import traits_of
from whittle_common.protocol.messages import (
    Decision,
    Downward,
    Grant,
    Hello,
    Offers,
    Reason,
    Refusal,
    Report,
    Rules,
    Upward,
    Welcome,
)
from whittle_common.protocol.work import Opening
from whittle_common.work.handlers import Handler


@dataclass
class Tally:
    slots: int = 0
    skipped_slots: int = 0
    user_slots: int = 0
    late_user_slots: int = 0
    grants: int = 0
    last_in_use: int = 0


def servers_of(scenario: Scenario, settings: ServerSettings) -> int:
    if scenario.servers is None:
        return default_servers(settings.expect or DEFAULT_USERS)
    return scenario.servers


class Station:
    """After every call, send what `take_outgoing` returns; call `advance` when `due` comes."""

    def __init__(
        self,
        scenario: Scenario,
        settings: ServerSettings,
        epoch: int,
        handlers: Mapping[str, Handler] | None = None,
    ) -> None:
        servers = servers_of(scenario, settings)
        self.epoch, self.slot = epoch, 0
        self.rules = Rules.of(scenario, servers)
        self.central = central_policy(scenario, servers, strict=settings.pace is None)
        self.roster = Roster(scenario.seed, settings.max_users)
        self.auction = Auction(scenario, servers)
        self.clock: VirtualClock | Pacer = VirtualClock()
        if settings.pace is not None:
            self.clock = Pacer(settings.pace, settings.longest_slot_s, self.roster)
        self.on_close: Callable[[int, Seating, Offers, Bools], None] | None = None
        """Told each slot's number, users, offers and grants."""
        self.tally = Tally()
        self.handlers = handlers or {}
        self.scheduler = WorkScheduler(self.handlers, servers, settings, self.auction.rejected)
        """Real work. Its own shell drives it, and must advance it after every call here."""
        self.by_slot = WorkBySlot(self.scheduler, scenario)
        self._standing_bids = self._takes_standing_bids(scenario)
        self.started = self.over = False
        self.is_draining = False
        """Users that leave are still owed the answers to their running calls."""
        self.opened_at = math.inf
        self._slots = scenario.slots or math.inf
        self._admission = Admission(self.roster, self.send, self._admit)
        self._outgoing: list[tuple[Link, Downward]] = []
        self._attendance = Barrier(self.roster, settings)
        self._reports = 0
        self._granted_slot = -1
        self._briefing = Announcements(epoch, self.rules, settings.pace)
        self._change: tuple[Scenario, ServerSettings] | None = None

    def start_if_complete(self, now: float) -> None:
        """Start the clock, unless users are still expected. Call it once on opening."""
        if not self.started and self._attendance.is_complete:
            self.started, self.opened_at = True, now
            self.clock.start(now)

    def check_change(self, scenario: Scenario) -> None:
        """Raises InputError if these rules would cost somebody their place."""
        rules = Rules.of(scenario)
        for member in self.roster.members.values():
            if refusal := unsuited(member.hello, rules):
                raise InputError(f"an agent would have to leave: {refusal.text}")
        if self._takes_standing_bids(scenario) != self._standing_bids:
            raise InputError("with --handlers, a change to or from stlw needs a restart")

    def change(self, scenario: Scenario, settings: ServerSettings, now: float) -> None:
        """M holds at once. Bids are already on their way, so the rest waits for the next slot."""
        self.auction.servers = servers_of(scenario, settings)
        self.scheduler.change(self.auction.servers, settings, now)
        self.roster.max_users, self._change = settings.max_users, (scenario, settings)
        if not self.roster.members:
            self._take_up_change(now)
            self._briefing.revise([], self.rules, self.clock.pace_s, self.clock.announced_s)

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
        if member is None:
            if isinstance(message, Hello) and (refusal := unsuited(message, self.rules)):
                self.send(link, refusal)
            elif isinstance(message, Hello) and link not in self._admission.waiting:
                self._admission.consider(link, message, now)
            else:
                self.send(link, Refusal(Reason.MALFORMED, "say hello, then await the welcome"))
        elif isinstance(message, Report):
            if self._within_allowance(member):
                self._take_report(member, message)
                if not member.standing:
                    self.clock.heard(member, now)
        elif isinstance(message, Hello):
            self.send(link, Refusal(Reason.MALFORMED, "a stream says hello only once"))
        elif member.probed:
            self._admission.answered(member)
        else:
            self._within_allowance(member)

    def leave(self, link: Link) -> None:
        self._admission.waiting.pop(link, None)
        if member := self.roster.members.get(link):
            self.roster.remove(member)
            self.clock.left(member)
            if member.standing and not self.is_draining:
                self.scheduler.evict(member.names, "its user has left the cell")
            self._reports -= member.offers is not None
            if self.started:
                self._attendance.miss(member)

    @property
    def finished(self) -> bool:
        """The last slot has closed, and the agents have left."""
        return self.over and not self.roster.members

    @property
    def grants(self) -> int:
        """For a slot or for a batch, since the start."""
        return self.tally.grants + self.scheduler.tally.grants

    @property
    def utilisation(self) -> float:
        """The share of the servers that the last slot granted, or found still at work."""
        return self.tally.last_in_use / max(self.auction.servers, 1)

    @property
    def due(self) -> float:
        """When `advance` next has something to do."""
        challenge, give_up_at = self._admission.due, self._attendance.give_up_at
        return min(self._closes_at, give_up_at, math.inf if challenge is None else challenge)

    def advance(self, now: float) -> None:
        """Raises RunError if the virtual clock has waited too long for somebody."""
        self._admission.advance(now)
        if now >= self._closes_at:
            if not self.clock.lingers(now):
                self._close_slot(now)
        elif now >= self._attendance.give_up_at:
            if self.started and not self.over:
                raise self._attendance.no_bid(self.slot)
            self._attendance.give_up_at = math.inf
            if self.over:
                for link in list(self.roster.members):
                    self.leave(link)
            elif self.roster.holders:
                raise self._attendance.too_few()

    def claim(self, grant: Grant) -> bool:
        """Use up a grant for one batch. If it was good, the scheduler may take the batch."""
        member = self.roster.known_as(grant.user, grant.epoch, grant.token)
        if member and grant.slot == self._granted_slot and member.claim(grant.user):
            return True
        self.auction.rejected[Reason.NO_GRANT] += 1
        return False

    def vouches_for(self, opening: Opening) -> bool:
        """Whether a Work stream belongs to a user that was told to open one."""
        member = self.roster.known_as(opening.user, opening.epoch, opening.token)
        return member is not None and member.standing

    @property
    def _closes_at(self) -> float:
        if self.over or not self.started:
            return math.inf
        all_bid = self._reports == len(self.roster.members) and not self._attendance.absent
        return self.clock.closes_at(self.slot, all_bid)

    def _takes_standing_bids(self, scenario: Scenario) -> bool:
        """Not where a decision needs more than one number of each user."""
        return bool(self.handlers) and not traits_of(scenario.policy).needs_stlw_order

    def _admit(self, link: Link, hello: Hello, now: float) -> None:
        standing = hello.standing and len(hello.names) == 1 and self._standing_bids
        member = self.roster.add(link, hello, self.slot, standing)
        self._attendance.absent.difference_update(hello.names)
        if not self.started:
            self._attendance.wait_from(now)
            self.start_if_complete(now)
        self._welcome(member)

    def _welcome(self, member: Member) -> None:
        if refusal := unsuited(member.hello, self.rules):
            self.send(member.link, refusal)
            return
        member.epoch = self._briefing.epoch_for(member)
        state = (member.epoch, self.slot, self.rules, self._briefing.pace_for(member), self.started)
        band = self.auction.band.terms if self.auction.band else None
        welcome = Welcome(*state, self.auction.prices, tuple(self.handlers), member.standing, band)
        self.send(member.link, welcome)

    def _take_up_change(self, now: float) -> None:
        if self._change is None:
            return
        (scenario, settings), self._change = self._change, None
        rules, clock = Rules.of(scenario, self.auction.servers), self.clock
        if rules.policy != self.rules.policy:
            # They are in the unit of the old policy's bids.
            self.auction.prices = np.zeros(0)
        if rules != self.rules:
            self.central = central_policy(scenario, self.auction.servers, settings.pace is None)
        self.rules = rules
        self.auction.follow(scenario)
        self.by_slot.follow(scenario)
        paces = (settings.pace or 0, settings.longest_slot_s)
        if isinstance(clock, Pacer) and paces != (clock.pace_s, clock.longest_s):
            clock.set_pace(*paces, self.slot, now)

    def _within_allowance(self, member: Member) -> bool:
        member.allowance -= 1
        if member.allowance < 0:
            text = f"too many messages: the limit is {limits.MESSAGES_PER_SLOT} a slot"
            self.send(member.link, Refusal(Reason.FLOODING, text))
        return member.allowance >= 0

    def _take_report(self, member: Member, report: Report) -> None:
        rejected = self.auction.rejected
        if report.epoch != member.epoch:
            rejected[Reason.WRONG_EPOCH] += 1
            return
        if report.counters is not None and not member.count(report.counters):
            rejected[Reason.BAD_COUNTERS] += 1
        if self.over or member.standing:
            return
        if report.slot != self.slot:
            rejected[Reason.WRONG_SLOT] += 1
        elif member.offers is not None:
            rejected[Reason.REPEATED] += 1
        else:
            member.offers = report.offers
            self._reports += 1
            if fault := (self.central or self.auction).misfit(report.offers, len(member.names)):
                rejected[fault] += 1
                member.offers = Offers.none(len(member.names))

    def _offers_of(self, members: list[Member]) -> Offers:
        parts = [member.offers or Offers.none(len(member.names)) for member in members]
        if self.central is None:
            return Offers.join(parts or [Offers.none(0)])
        names = [name for member in members for name in member.names]
        offers = self.central.offers(self.slot, names, parts, self.auction.prices)
        if self.central.fault is not None:
            self.auction.rejected[Reason.POLICY_FAILED] += 1
        return offers

    def _close_slot(self, now: float) -> None:
        members, keys, _ = seating = self.roster.seating()
        slot, tally = self.slot, self.tally
        joined = self._offers_of(members)
        held = self.by_slot.close_slot(joined.bids, self.opened_at, now) if self.handlers else 0
        granted = self.auction.decide(slot, keys, joined, held)
        if self.on_close is not None:
            self.on_close(slot, seating, joined, granted)
        self._granted_slot, self.opened_at = slot, now
        self.slot = int(min(self.clock.slot_after(slot, now), self._slots))
        self.over = self.slot >= self._slots
        self._attendance.wait_from(now, self.over)
        if not self.over:
            self._take_up_change(now)
        self._announce(slot, seating, granted)
        self._reports = 0
        tally.slots += 1
        tally.skipped_slots += self.slot - slot - 1
        tally.user_slots += len(keys)
        grants = int(np.count_nonzero(granted))
        tally.grants += grants
        tally.last_in_use = min(grants + self.scheduler.calls_running, self.auction.servers)
        self.by_slot.reserve(grants)

    def _announce(self, slot: int, seating: Seating, granted: Bools) -> None:
        """Tell everybody how the slot ended, and what has changed for the next."""
        members, _, edges = seating
        next_slot, prices = None if self.over else self.slot, self.auction.prices
        pace_s = self.clock.announced_s
        ahead, after = self._briefing.revise(members, self.rules, self.clock.pace_s, pace_s)
        for member in ahead:
            self._welcome(member)
        refill = limits.MESSAGES_PER_SLOT * (self.slot - slot)
        seats = list(zip(members, edges, edges[1:], strict=False))
        if any(member.offers is None and not member.standing for member in members):
            # Whoever is told last is late first. Shared out, that shows as the overload that it is.
            seats.sort(key=lambda seat: hash((int.from_bytes(seat[0].agent), slot)))
        for member, first, end in seats:
            # Nobody is late for a slot that was already open when it joined.
            late = member.offers is None and member.joined_slot < slot and not member.standing
            self.tally.late_user_slots += late * (end - first)
            member.offers, member.granted = None, granted[first:end]
            member.allowance = min(member.allowance + refill, limits.MESSAGE_BURST)
            member.claimed.clear()
            if self.over or not member.standing:
                decision = Decision(
                    member.epoch, slot, member.granted, prices, next_slot, late, pace_s
                )
                if (band := self.auction.band) is not None:
                    decision.band = band.terms
                    decision.width_hz = band.widths_hz[first:end][member.granted]
                self._outgoing.append((member.link, decision))
        for member in () if self.over else after:
            self._welcome(member)
