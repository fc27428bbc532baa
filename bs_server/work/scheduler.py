"""Standing bids as a state machine: who may send a batch, and which batch runs next.

A free server takes the delivered batch whose device now bids highest. So that one is there when a
server frees, grants run ahead of the servers: a bid is granted at once, unless enough batches of
devices that bid as much are already waiting or about to arrive.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from bs_server.work.sessions import CLAIM_S, DeviceSession, Link, Ticket
from bs_server.work.settings import WorkSettings
from bs_server.work.tally import CallRecord, WorkTally
from whittle_common.base import limits
from whittle_common.base.arrays import Floats
from whittle_common.protocol.messages import Reason, Refusal
from whittle_common.protocol.work import (
    GRANTS_PER_SERVER,
    Answer,
    Bid,
    Claim,
    Delivery,
    FromStation,
    Release,
    Terms,
)
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import Handler

_WAITING_PER_SERVER = 2
_PLACE_KEPT_S = 0.04
"""A batch that has not arrived by then stays granted, but no longer keeps others waiting."""
_MOST_WAITING_BYTES = 16 * limits.ITEM_BYTES


class WorkScheduler:
    """After any calls, call `advance`; then send `take_outgoing`, and run `take_begun`."""

    def __init__(
        self,
        handlers: Mapping[str, Handler],
        servers: int,
        settings: WorkSettings,
        rejected: Counter[Reason],
    ) -> None:
        self._handlers = handlers
        self.servers, self._rejected = servers, rejected
        self.ready = servers
        """Workers that are alive and set up."""
        self.reserved = 0
        """Servers that the slot's grants hold, and have not used."""
        self.barred: Collection[str] = ()
        """Users that have had their share."""
        self.served: set[str] = set()
        """Users that have begun a batch since this was last cleared."""
        self.prices: Floats = np.zeros(0)
        self.seats: dict[Link, DeviceSession] = {}
        self.running: set[Ticket] = set()
        self.waiting: dict[Ticket, None] = {}
        self.tally = WorkTally()
        self.due = math.inf
        self._wanting: dict[DeviceSession, None] = {}
        self._outgoing: list[tuple[Link, FromStation | Refusal]] = []
        self._begun: list[Ticket] = []

    @property
    def calls_running(self) -> int:
        return len(self.running)

    def users_running(self) -> list[str]:
        return [ticket.seat.user for ticket in self.running]

    def standing_bids(self) -> dict[str, tuple[float, int]]:
        """For each device, its bid and how many grants it has had."""
        return {seat.user: (seat.bid, seat.granted) for seat in self.seats.values()}

    def change(self, servers: int, settings: WorkSettings, now: float) -> None:
        self.servers = servers
        if not self._handlers:
            self.ready = servers
        for seat in self.seats.values():
            self.tell_terms(seat, now)

    def take_outgoing(self) -> list[tuple[Link, FromStation | Refusal]]:
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def take_begun(self) -> list[Ticket]:
        """The batches to run now. `ended` must follow for each."""
        begun, self._begun = self._begun, []
        return begun

    def seat(self, link: Link, user: str, now: float) -> None:
        self.evict({user}, "a newer stream took over its work")
        self.seats[link] = DeviceSession(link, user)
        self.tell_terms(self.seats[link], now)

    def take_slot_batch(self, link: Link, user: str, job: Job, now: float) -> None:
        """A batch under a slot's grant, which has won its server already."""
        seat = DeviceSession(link, user, bid=math.inf)
        ticket = seat.tickets[0] = Ticket(seat, 0, now, math.inf)
        ticket.deliver(job, now)
        ticket.expires_at = now + CLAIM_S
        self.waiting[ticket] = None
        self.reserved = max(self.reserved - 1, 0)

    def receive(self, link: Link, message: Bid | Claim | Delivery | Release, now: float) -> None:
        if (seat := self.seats.get(link)) is None:
            return
        if isinstance(message, Bid):
            self._take_bid(seat, message, now)
            return
        ticket = seat.tickets.get(message.grant)
        if isinstance(message, Release):
            if ticket is not None and ticket.size_bytes is None:
                del self.waiting[ticket], seat.tickets[ticket.number]
            elif ticket is not None:
                ticket.expires_at = -math.inf
        elif ticket is None or ticket.job is not None or not _fits(ticket, message):
            self.refuse(link, Reason.NO_GRANT, f"grant {message.grant} does not cover this batch")
        elif isinstance(message, Claim):
            ticket.claim(message.size_bytes, message.expires_s, now)
        else:
            ticket.deliver(message.job, now)

    def ended(self, ticket: Ticket, outcome: BatchResult | Loss, now: float) -> None:
        self.running.remove(ticket)
        assert ticket.job is not None
        version = outcome.version if isinstance(outcome, BatchResult) else ""
        queued_s, run_s = [ticket.began_at - ticket.arrived_at], now - ticket.began_at
        self.tally.called(
            CallRecord(ticket.job.handler, version, len(ticket.job.items), queued_s, run_s)
        )
        if ticket.job is not None and outcome is Loss.TIMED_OUT:
            ticket.seat.hanging.add(ticket.job.handler)
        elif ticket.job is not None and isinstance(outcome, BatchResult):
            ticket.seat.hanging.discard(ticket.job.handler)
        self._answer(ticket, outcome, now)

    def refuse(self, link: Link, reason: Reason, text: str) -> None:
        self._rejected[reason] += 1
        self._outgoing.append((link, Refusal(reason, text)))
        self.leave(link)

    def evict(self, users: Collection[str], why: str) -> None:
        for seat in [seat for seat in self.seats.values() if seat.user in users]:
            self._outgoing.append((seat.link, Refusal(Reason.REPLACED, why)))
            self.leave(seat.link)

    def leave(self, link: Link) -> None:
        """Its grants are void. Batches that are running keep their servers until they end."""
        if seat := self.seats.pop(link, None):
            self._wanting.pop(seat, None)
            for ticket in seat.tickets.values():
                self.waiting.pop(ticket, None)

    def tell_terms(self, seat: DeviceSession, now: float) -> None:
        self._outgoing.append((seat.link, Terms(seat.granted, self.servers, now, self.prices)))

    def advance(self, now: float) -> None:
        for ticket in list(self.waiting):
            if now >= ticket.lease_until and ticket in self.waiting:
                text = f"the batch of grant {ticket.number} did not arrive within its lease"
                self.refuse(ticket.seat.link, Reason.NO_GRANT, text)
            elif now >= ticket.expires_at and ticket.job is not None and ticket in self.waiting:
                del self.waiting[ticket]
                self._answer(ticket, Loss.EXPIRED, now)
        self._begin_batches(now)
        self._grant(now)
        self.due = min((self._next_look(ticket, now) for ticket in self.waiting), default=math.inf)

    def _take_bid(self, seat: DeviceSession, bid: Bid, now: float) -> None:
        value = bid.value
        if value is not None and not math.isfinite(value):
            self._rejected[Reason.NOT_FINITE] += 1
            value = None
        seat.bid, seat.up_to = (-math.inf, 0) if value is None else (value, bid.up_to)
        if not seat.wanted:
            self._wanting.pop(seat, None)
        elif seat not in self._wanting:
            self._wanting[seat], seat.wanting_since = None, now

    def _begin_batches(self, now: float) -> None:
        while len(self.running) < self.ready:
            delivered = (t for t in self.waiting if t.job and not self._is_held_back(t))
            ticket = max(delivered, key=lambda t: (t.seat.bid, -t.expires_at), default=None)
            if ticket is None:
                return
            if ticket.seat.bid < math.inf and len(self.running) + self.reserved >= self.ready:
                return
            del self.waiting[ticket]
            ticket.began_at = now
            self.running.add(ticket)
            self.served.add(ticket.seat.user)
            self._begun.append(ticket)

    def _is_held_back(self, ticket: Ticket) -> bool:
        """Work that has hung shares one server, or it would take each new worker in turn."""
        if ticket.seat.user in self.barred:
            return True
        return ticket.may_hang and any(other.may_hang for other in self.running)

    def _grant(self, now: float) -> None:
        if not self._wanting or sum(t.size_bytes or 0 for t in self.waiting) > _MOST_WAITING_BYTES:
            return
        usable = self.ready - self.reserved
        places = (1 + _WAITING_PER_SERVER) * usable - min(len(self.running), usable)
        kept = [
            ticket.seat.bid
            for ticket in self.waiting
            if (ticket.job or now < ticket.granted_at + _PLACE_KEPT_S)
            and not self._is_held_back(ticket)
        ]
        # The sort is stable: of equal bids, the one that has waited longest goes first.
        for seat in sorted(self._wanting, key=lambda seat: -seat.bid):
            free = places - sum(bid >= seat.bid for bid in kept)
            if free <= 0:
                return
            count = min(free, seat.wanted, GRANTS_PER_SERVER * self.servers - len(seat.tickets))
            if count > 0 and seat.user not in self.barred:
                kept += [seat.bid] * count
                self._give(seat, count, now)

    def _give(self, seat: DeviceSession, count: int, now: float) -> None:
        for _ in range(count):
            seat.granted += 1
            ticket = seat.tickets[seat.granted] = Ticket(seat, seat.granted, now, now + CLAIM_S)
            self.waiting[ticket] = None
            self.tally.grants += 1
            self.tally.waited_s += now - seat.wanting_since
            self.tally.on_grant(now - seat.wanting_since)
        del self._wanting[seat]
        if seat.wanted:
            self._wanting[seat], seat.wanting_since = None, now
        self.tell_terms(seat, now)

    def _answer(self, ticket: Ticket, outcome: BatchResult | Loss, now: float) -> None:
        del ticket.seat.tickets[ticket.number]
        ending = outcome if isinstance(outcome, Loss) else "error" if outcome.error else "done"
        self.tally.endings[ending] += 1
        answer = Answer(ticket.number, outcome, now - ticket.arrived_at)
        self._outgoing.append((ticket.seat.link, answer))

    def _next_look(self, ticket: Ticket, now: float) -> float:
        if ticket.job is not None:
            return ticket.expires_at
        given_up_at = ticket.granted_at + _PLACE_KEPT_S
        return given_up_at if self._wanting and given_up_at > now else ticket.lease_until


def _fits(ticket: Ticket, message: Claim | Delivery) -> bool:
    if isinstance(message, Claim):
        return ticket.size_bytes is None and message.size_bytes <= limits.ITEM_BYTES
    return ticket.size_bytes is not None and sum(map(len, message.job.items)) <= ticket.size_bytes
