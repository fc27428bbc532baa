"""Real work as a state machine: bids, claims and items go in; grants, calls and answers come out.

`Granting` decides who may send, and `CallQueue` which call runs next. This module holds the
sessions, and takes each grant through its states.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping

from bs_server.work.batching import Call
from bs_server.work.call_queue import CallQueue
from bs_server.work.demand import Demand
from bs_server.work.granting import Granting
from bs_server.work.holds import Holds
from bs_server.work.memory import Memory
from bs_server.work.sessions import CLAIM_S, DeviceSession, Grant, Link, State
from bs_server.work.settings import WorkSettings
from bs_server.work.tally import Hold, WorkTally
from bs_server.work.terms import TermsDue
from bs_server.work.uploads import Uploads
from whittle_common.base import limits
from whittle_common.base.arrays import Floats
from whittle_common.protocol.frames import Framer
from whittle_common.protocol.messages import Reason, Refusal
from whittle_common.protocol.work import (
    LARGE_BYTES,
    NO_PRICES,
    Answer,
    Bid,
    Claim,
    Delivery,
    FromStation,
    Opening,
    Release,
    Standing,
    deadline_bid,
    turn_s,
)
from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import Handler

_POLL_S = 0.01


class WorkScheduler:
    """After any calls, call `advance`; then run `take_begun`, and send `take_outgoing`."""

    def __init__(
        self,
        handlers: Mapping[str, Handler],
        servers: int,
        settings: WorkSettings,
        rejected: Counter[Reason],
    ) -> None:
        self._handlers, self._settings, self._rejected = handlers, settings, rejected
        self.servers = self.ready = servers
        """`ready` are the workers that are alive and set up. The driver keeps it up to date."""
        self.prices: Floats = NO_PRICES
        self.tally = WorkTally()
        self.due = math.inf
        self._sessions: dict[Link, DeviceSession] = {}
        self._streams: dict[str, DeviceSession] = {}
        self._demand, self._memory = Demand(handlers), Memory(settings.work_memory_mb)
        self._holds = Holds(self._memory)
        self._granting = Granting(self._demand, self.tally, self._holds)
        self._terms = TermsDue(self._demand, self._granting)
        self._uploads = Uploads(self._granting.uplink)
        self._queue = CallQueue(self._demand, self.tally, self._holds)
        self._reserved, self._was_ready = 0, -1
        self._served: set[str] = set()
        self._outgoing: list[tuple[Link, FromStation | Refusal]] = []
        self._begun: list[Call] = []

    @property
    def is_draining(self) -> bool:
        return self._holds.is_draining

    @property
    def running(self) -> Collection[Call]:
        return self._queue.running

    @property
    def calls_running(self) -> int:
        return len(self._queue.running)

    @property
    def waiting(self) -> Collection[Grant]:
        return self._queue.waiting

    @property
    def sessions(self) -> Mapping[Link, DeviceSession]:
        return self._sessions

    def users_running(self) -> list[str]:
        """Each once for every call that it has a part in."""
        calls = (dict.fromkeys(grant.session.user for grant, _ in c.parts) for c in self.running)
        return [user for users in calls for user in users]

    def standing_bids(self) -> dict[str, tuple[float, int]]:
        """For each device, its bid and how many grants it has had."""
        return {user: (session.bid, session.granted) for user, session in self._streams.items()}

    # What the shells call.

    def open(self, link: Link, opening: Opening, framer: Framer | None = None) -> None:
        """A device's Work stream. Its framer shows what is on its way in and out."""
        self.evict({opening.user}, "a newer stream took over its work")
        session = self._streams[opening.user] = self._new_session(link, opening.user)
        session.framer, session.ahead = framer, opening.ahead
        session.is_impatient = opening.spreads
        self._terms.tell([session])

    def receive(self, link: Link, message: Bid | Claim | Delivery | Release, now: float) -> None:
        if (session := self._sessions.get(link)) is None:
            return
        if isinstance(message, Bid):
            self._take_bid(session, message, now)
        elif (grant := session.grants.get(message.grant)) is None:
            is_late = isinstance(message, Delivery) and message.grant in session.given_up
            if not (is_late or isinstance(message, Release)):
                self._refuse_grant(link, message.grant)
        elif isinstance(message, Release):
            self._release(grant, now)
        elif not _covers(grant, message):
            self._refuse_grant(link, message.grant)
        elif isinstance(message, Claim):
            self._claim(grant, message, now)
        else:
            self._uploads.arrived(grant, now)
            self._deliver(grant, message.job, now)

    def request(self, link: Link, user: str, job: Job, due_s: float | None, now: float) -> None:
        """Items that come whole, with no bid. One Answer follows.

        With `due_s`, the station bids for them. Without, they have won a slot's auction.
        """
        session, size_bytes = self._new_session(link, user), sum(map(len, job.items))
        grant = session.grants[0] = Grant(session, 0, State.CLAIMED, claimed_at=now, arrived_at=now)
        if due_s is None:
            session.has_server, session.rank, grant.begin_by = True, math.inf, now + CLAIM_S
            self._reserved = max(self._reserved - 1, 0)
        else:
            demand = self._demand.of(job.handler)
            need_s = demand.learner.cost.in_full_batches(1, size_bytes) if demand else 0
            session.ahead = session.is_impatient = True
            session.bid = deadline_bid(Standing.NEEDY, turn_s(now + due_s, need_s, True))
            session.weigh()
            grant.due = now + due_s
        if not self.ready:
            self._turn_away(grant, Loss.CUT_OFF, Hold.NO_WORKERS, now)
        elif self._admit(grant, size_bytes, now):
            self._deliver(grant, job, now)

    def bytes_expected(self, link: Link) -> int:
        """Of the chunks that have been given room, and have not arrived."""
        return self._uploads.bytes_of(session) if (session := self._sessions.get(link)) else 0

    def count_unsent(self, user: str, size_bytes: int) -> None:
        """The answer to a request takes room until it has left; then give the negative."""
        self._memory.count_unsent(user, size_bytes)

    def ended(self, call: Call, outcome: BatchResult | Loss, now: float) -> None:
        for grant, failure in self._queue.ended(call, outcome, now):
            self._answer(grant, failure, now)
        for grant, _ in call.parts:
            is_gone = grant.session.link not in self._sessions
            if grant.state is State.QUEUED and (is_gone or self.is_draining):
                self._answer(grant, Loss.CUT_OFF, now)
        self._granting.look_again()

    def refuse(self, link: Link, reason: Reason, text: str) -> None:
        self._rejected[reason] += 1
        self._outgoing.append((link, Refusal(reason, text)))
        self.leave(link)

    def leave(self, link: Link) -> None:
        """Its grants are void. Calls that are running keep their servers until they end."""
        if (session := self._sessions.pop(link, None)) is None:
            return
        if self._streams.get(session.user) is session:
            del self._streams[session.user]
            self._queue.confinement.left(session.user)
        self._terms.left(session)
        self._granting.left(session)
        self._memory.left(session)
        for grant in list(session.grants.values()):
            if grant.state is not State.RUNNING:
                self._end(grant)
                self._memory.hold(grant, 0)

    def drain(self, now: float) -> None:
        """Take no more work, and hand back what has not begun."""
        self._holds.is_draining = True
        for session in list(self._sessions.values()):
            for grant in list(session.grants.values()):
                if grant.state in (State.CLAIMED, State.QUEUED):
                    self._turn_away(grant, Loss.CUT_OFF, Hold.DRAINING, now)
        self._terms.tell(self._streams.values())

    def advance(self, now: float) -> None:
        queue, granting = self._queue, self._granting
        self._demand.measure(self.ready, now)
        queue.confinement.watch_workers(self.ready >= self.servers, now)
        if self.ready != self._was_ready:
            self._was_ready, self._holds.has_workers = self.ready, self.ready > 0
            granting.look_again()
        self._enforce_leases(now)
        is_held = self.begin_calls(now)
        for grant in queue.take_expired(now):
            self._turn_away(grant, Loss.EXPIRED, grant.held_by, now)
        if now >= granting.due:
            usable = self.ready - self._reserved
            waiting = (grant for grant in queue.waiting if grant.held_by is Hold.TOO_LATE)
            given = granting.advance(waiting, usable, max(usable - self.calls_running, 0), now)
            self._terms.tell(given)
        servers = 0 if self.is_draining else self.servers
        fair_share = self.ready / max(len(self._streams), 1)
        self._outgoing += self._terms.take(servers, fair_share, now)
        self.tally.memory_bytes = self._memory.held_bytes
        poll_at = now + _POLL_S if is_held else math.inf
        self.due = min(
            queue.expires_at, granting.due, self._uploads.due, granting.lease_at, poll_at
        )

    def begin_calls(self, now: float) -> bool:
        """The part of `advance` that a free server waits for.

        Returns whether one stays idle beside work that is held back.
        """
        queue = self._queue
        self._memory.count_unread()
        while queue.waiting and (free := self.ready - len(queue.running)) > 0:
            grants = queue.ready_to_run(self.servers, self.ready, now)
            if free <= self._reserved:
                grants = [grant for grant in grants if grant.session.has_server]
            if (call := queue.begin(grants, free, now)) is None:
                return any(now <= grant.begin_by for grant in queue.waiting)
            self._served.update(grant.session.user for grant, _ in call.parts)
            self._begun.append(call)
            self._granting.look_again()
        return False

    def take_begun(self) -> list[Call]:
        """The calls to run now. `ended` must follow for each."""
        begun, self._begun = self._begun, []
        return begun

    def take_outgoing(self) -> list[tuple[Link, FromStation | Refusal]]:
        self._memory.hand_over(self._sessions)
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    # What the station calls.

    def change(self, servers: int, settings: WorkSettings, now: float) -> None:
        self.servers, self._settings = servers, settings
        self._memory.limit_mb = settings.work_memory_mb
        if not self._handlers:
            self.ready = servers
        for session in self._streams.values():
            session.weight = settings.weight_of(session.user)
            session.weigh()
        self._terms.tell(self._streams.values())
        self._granting.look_again()

    def evict(self, users: Collection[str], why: str) -> None:
        for session in [self._streams[user] for user in users if user in self._streams]:
            self._outgoing.append((session.link, Refusal(Reason.REPLACED, why)))
            self.leave(session.link)

    def take_served(self) -> set[str]:
        """The users that have had a server since this was last asked."""
        served, self._served = self._served, set(self.users_running())
        return served

    def close_slot(self, prices: Floats, posts: bool, capped: Collection[str], now: float) -> None:
        """With `posts`, devices bid by these prices and must hear them."""
        self.prices, self._holds.capped = prices, capped
        self._demand.measure(self.ready, now)
        starved = self._demand.starved(now)
        for name, tally in self.tally.by_handler.items():
            tally.is_starved = name in starved
        self._terms.slot_closed(self._streams.values(), prices if posts else None)
        self._granting.look_again()

    def reserve(self, servers: int) -> None:
        """Those that the slot's grants hold."""
        self._reserved = servers

    # A grant's steps.

    def _new_session(self, link: Link, user: str) -> DeviceSession:
        session = self._sessions[link] = DeviceSession(link, user, self._settings.weight_of(user))
        return session

    def _take_bid(self, session: DeviceSession, bid: Bid, now: float) -> None:
        value = bid.value
        if value is not None and not math.isfinite(value):
            self._rejected[Reason.NOT_FINITE] += 1
            value = None
        session.bid, session.up_to = (-math.inf, 0) if value is None else (value, bid.up_to)
        session.weigh()
        self._granting.wish(session, bid.ask, now)
        if bid.ask is not None and bid.ask.due_s is not None:
            self._terms.asked(session, bid.ask.due_s, now)

    def _claim(self, grant: Grant, claim: Claim, now: float) -> None:
        session = grant.session
        self._granting.used(grant)
        grant.state, grant.set_out_at, grant.claimed_at = State.CLAIMED, now, now
        if session.ahead and claim.due_s is not None:
            sent_at = session.sent_at(claim.sent_at, now)
            grant.due = grant.begin_by = sent_at + claim.due_s
            grant.set_out_at = min(sent_at + session.best_trip_s, now)
        else:
            grant.due = grant.begin_by = now + claim.expires_s
        session.offers.add(1, now)
        self._terms.claimed(session, now)
        if self._admit(grant, claim.size_bytes, now):
            self._uploads.began(grant, now)

    def _admit(self, grant: Grant, size_bytes: int, now: float) -> bool:
        if self.is_draining:
            self._turn_away(grant, Loss.CUT_OFF, Hold.DRAINING, now)
        elif not self._memory.has_room(grant.session.user, size_bytes):
            grant.session.last_bytes = size_bytes
            self._turn_away(grant, Loss.REFUSED, Hold.MEMORY, now)
        else:
            self._memory.hold(grant, size_bytes)
        return grant.state is State.CLAIMED

    def _deliver(self, grant: Grant, job: Job, now: float) -> None:
        session, grant.arrived_at, grant.state = grant.session, now, State.QUEUED
        if (demand := self._demand.of(job.handler)) is None:
            self._answer(grant, f"this server has no handler {job.handler[:128]!r}", now)
        elif not job.items:
            self._answer(grant, None, now)
        else:
            self._queue.add(grant, job, demand, now)
            session.last_bytes, session.last_work_s = grant.size_bytes, grant.work_s
            session.last_record = grant.record
            if grant.number:
                needed = session.servers_needed(now) / session.weight
                session.is_greedy = self._demand.is_greedy(needed)
                session.weigh()
            if session.is_impatient and self._queue.would_wait_too_long(grant, self.ready, now):
                self._turn_away(grant, Loss.EXPIRED, Hold.TOO_LATE, now)

    def _release(self, grant: Grant, now: float) -> None:
        if grant.state is State.GIVEN:
            self._end(grant)
        elif grant.state is State.RUNNING:
            grant.begin_by = -math.inf
        elif grant.state is State.CLAIMED and now >= grant.due:
            self._stop_upload(grant, now)
        else:
            self._answer(grant, Loss.EXPIRED, now)

    def _enforce_leases(self, now: float) -> None:
        overdue = self._granting.take_unclaimed(now)
        for grant in self._uploads.take_failing(now):
            if now >= grant.lease_until:
                overdue.append(grant)
            else:
                self._stop_upload(grant, now)
        for grant in overdue:
            if grant.session.link in self._sessions:
                text = f"the batch of grant {grant.number} did not arrive within its lease"
                self.refuse(grant.session.link, Reason.NO_GRANT, text)

    def _stop_upload(self, grant: Grant, now: float) -> None:
        self._uploads.stopped(grant, now)
        is_large = grant.held_bytes >= LARGE_BYTES
        loss, hold = (Loss.SLOW_UPLOAD, Hold.SLOW_UPLOAD), (Loss.EXPIRED, Hold.TOO_LATE)
        self._turn_away(grant, *(loss if is_large else hold), now)

    def _turn_away(self, grant: Grant, loss: Loss, hold: Hold, now: float) -> None:
        self.tally.held(hold if self.ready else Hold.NO_WORKERS, grant.session.user)
        if grant.demand_is_known:
            grant.demand.miss(now)
            self.tally.by_handler[grant.job.handler].misses[loss] += 1
        self._answer(grant, loss, now)

    def _answer(self, grant: Grant, failure: Loss | str | None, now: float) -> None:
        """Results that it has go back, whatever became of the rest."""
        session, was_run = grant.session, grant.state is State.RUNNING
        error = None if isinstance(failure, Loss) else failure
        outcome: BatchResult | Loss = BatchResult(grant.results, grant.busy_s, error, grant.version)
        if isinstance(failure, Loss) and not grant.results:
            outcome = failure
        ending = outcome if isinstance(outcome, Loss) else "error" if error else "done"
        self.tally.endings[ending] += 1
        arrived_at = min(grant.arrived_at, now)
        answer = Answer(grant.number, outcome, now - arrived_at, grant.run_s)
        answer.upload_s = arrived_at - grant.claimed_at
        if grant.demand_is_known:
            answer.cost = grant.demand.learner.cost if grant.demand.learner.calls else None
            if was_run and (failure or now > grant.due):
                self.tally.by_handler[grant.job.handler].misses[ending if failure else "late"] += 1
            if was_run:
                grant.demand.served.add(1, now)
        if grant.state is State.CLAIMED:
            session.given_up.append(grant.number)
        self._end(grant)
        self._memory.answered(grant)
        self._outgoing.append((session.link, answer))
        if not grant.number:
            self._sessions.pop(session.link, None)
        elif session.ahead and session.link in self._sessions:
            self._terms.tell([session])

    def _end(self, grant: Grant) -> None:
        if grant.state is State.GIVEN:
            self._granting.used(grant)
        self._uploads.forget(grant)
        self._queue.waiting.pop(grant, None)
        del grant.session.grants[grant.number]
        grant.state = State.ENDED
        self._granting.look_again()

    def _refuse_grant(self, link: Link, number: int) -> None:
        self.refuse(link, Reason.NO_GRANT, f"grant {number} does not cover this batch")


def _covers(grant: Grant, message: Claim | Delivery) -> bool:
    if isinstance(message, Claim):
        return grant.state is State.GIVEN and message.size_bytes <= limits.ITEM_BYTES
    return grant.state is State.CLAIMED and sum(map(len, message.job.items)) <= grant.held_bytes
