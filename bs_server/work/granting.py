"""Who may send. While there is room every device holds spare grants; past that, the highest bids.

A device that asks is granted at once, unless enough work of devices that bid as much is waiting
or on its way, or the uplink that it shares is booked.
"""

import math
from collections.abc import Iterable

from bs_server.work.demand import Demand
from bs_server.work.holds import Holds
from bs_server.work.sessions import CLAIM_S, DeviceSession, Grant, State, Wish
from bs_server.work.tally import Hold, WorkTally
from bs_server.work.uplink import PACED_BYTES, Uplink
from whittle_common.base import limits
from whittle_common.protocol.work import Ask
from whittle_common.work.batches import CALL_S

_CALLS_AHEAD = 2
_PLACE_KEPT_S = 0.04
"""A chunk that is so late in coming stays granted, but no longer keeps others waiting."""
_ROOMY_LOAD = 2.0
"""Up to this, it is better to have all the work at hand and choose among it."""
_SPARE_GRANTS, _MOST_SPARE_GRANTS = 2, 32
_UNUSED_PER_SERVER = 4
_PACED_MARGIN = 0.5
_BURST_S, _BURST_LOAD = 2.0, 0.5
_POLL_S = 0.02
_SAME_DUE_S = 0.1


class Granting:
    """The scheduler tells it of wishes, and calls `advance` when `due` comes."""

    def __init__(self, demand: Demand, tally: WorkTally, holds: Holds) -> None:
        self._demand, self._tally, self._holds = demand, tally, holds
        self.uplink = Uplink()
        self.due = math.inf
        self._leased: dict[Grant, None] = {}
        self._wishing: dict[DeviceSession, Wish] = {}
        self._promised: list[tuple[float, Grant]] = []
        self._price = math.inf
        """The best place that found no room."""

    @property
    def lease_at(self) -> float:
        """When a device that cannot keep a grant must have claimed its oldest."""
        return next(iter(self._leased)).lease_until if self._leased else math.inf

    def take_unclaimed(self, now: float) -> list[Grant]:
        return [g for g in self._leased if now >= g.lease_until] if now >= self.lease_at else []

    def used(self, grant: Grant) -> None:
        """It has been claimed, or given back."""
        grant.session.unused -= 1
        self._leased.pop(grant, None)

    def wish(self, session: DeviceSession, ask: Ask | None, now: float) -> None:
        """After a new bid."""
        old, new = self._wishing.pop(session, None), None
        if session.wanted:
            new = self._wishing[session] = self._wish_of(session, ask, now)
            if new.due < math.inf:
                session.patience_s = max(session.patience_s, new.due - new.ready_at)
            if session.wanted > 1 and new.work_s * session.wanted > CALL_S:
                session.bursts_until = now + _BURST_S
        if old is not None and old.last_at < math.inf:
            half_s = (old.last_at - old.asked_at) / 2
            if now > old.asked_at + half_s and (new is None or new.due > old.due + half_s):
                self._went_without(session, old, now)
        if new is not None and session.place() <= self._price:
            self.due = min(
                self.due, max(new.ready_at, self.uplink.free_at(session, new.size_bytes))
            )

    def look_again(self) -> None:
        """There may be room that there was not."""
        self._price = math.inf
        if self._wishing:
            self.due = -math.inf

    def left(self, session: DeviceSession) -> None:
        self._wishing.pop(session, None)
        self.uplink.left(session)

    def top_up(self, session: DeviceSession, fair_share: float, now: float) -> bool:
        """Give spare grants, if there is room for this device. Returns whether it had too few."""
        self.uplink.relax(now)
        if not session.ahead or session.wanted or session in self.uplink.paced:
            return False
        # A burst's chunks would only wait here, out of reach of their device's own thread.
        if now < session.bursts_until and self._demand.load > _BURST_LOAD:
            return False
        per_s = session.offers.per_s(now)
        spare = min(_SPARE_GRANTS + int(2 * per_s * session.round_trip_s), _MOST_SPARE_GRANTS)
        count = min(spare - session.unused, limits.GRANTS_PER_DEVICE - len(session.grants))
        is_modest = 0 < session.servers_needed(now) < session.weight * fair_share
        if count <= 0 or not (self._demand.load < _ROOMY_LOAD or is_modest):
            return False
        if self._holds.of_upload(session, session.last_bytes, now):
            return False
        for _ in range(count):
            self._give(session, now)
        return True

    def advance(
        self, waiting: Iterable[Grant], usable: int, idle: int, now: float
    ) -> list[DeviceSession]:
        """Returns the devices that were given grants. `waiting` may begin once a server frees."""
        self.due = self._price = math.inf
        promised = self._promised = [
            (at, grant)
            for at, grant in self._promised
            if at > now and grant.state in (State.GIVEN, State.CLAIMED)
        ]
        coming = [*waiting, *(grant for _, grant in promised)]
        given = []
        for place, session, wish in self._in_order(now):
            if hold := self._holds.of_upload(session, wish.size_bytes, now):
                wish.held_by, self.due = hold, min(self.due, now + _POLL_S)
                continue
            if (free_at := self.uplink.free_at(session, wish.size_bytes)) > now:
                wish.held_by, self.due = Hold.UPLINK_FULL, min(self.due, free_at)
                continue
            if wish.is_hopeless and (coming or not idle):
                continue
            ahead_s = _work_ahead_s(coming, session, wish)
            room_s = self._depth_s(session, wish, usable, idle) - ahead_s
            if room_s < 1e-9:
                wish.held_by, self._price = Hold.TOO_LATE, place
                lapses_at = min((at for at, _ in promised), default=math.inf)
                self.due = min(self.due, max(lapses_at, now + 0.001))
                break
            count = min(math.ceil(room_s / wish.work_s - 1e-9), session.wanted)
            # One that sits on its grants would otherwise keep the others waiting for good.
            awaited = sum(g.session is session and g.state is State.GIVEN for _, g in promised)
            if session.unused > awaited:
                count = min(count, _UNUSED_PER_SERVER * usable - session.unused + awaited)
            count = min(count, limits.GRANTS_PER_DEVICE - len(session.grants))
            is_paced = session in self.uplink.paced and wish.size_bytes >= PACED_BYTES
            if is_paced or wish.is_hopeless:
                count = min(count, 1)
            if count > 0:
                if is_paced:
                    self.uplink.book(wish.size_bytes, now)
                promised += [self._promise(session, wish, now) for _ in range(count)]
                coming += [grant for _, grant in promised[-count:]]
                given.append(session)
                if session.wanted:
                    self.due = min(
                        self.due, max(self.uplink.free_at(session, wish.size_bytes), now + 0.001)
                    )
                else:
                    del self._wishing[session]
        return given

    def _wish_of(self, session: DeviceSession, ask: Ask | None, now: float) -> Wish:
        if ask is None:
            work_s = max(session.last_work_s, CALL_S)
            return Wish(None, 1, session.last_bytes, work_s, asked_at=now, ready_at=now)
        sent_at, demand = session.sent_at(ask.sent_at, now), self._demand.of(ask.handler)
        ready_at = sent_at + ask.ready_s
        wish = Wish(demand, ask.items, ask.size_bytes, CALL_S, max(now, ready_at), ready_at)
        call_s = 0.0
        if demand is not None and demand.learner.calls:
            wish.work_s = demand.learner.cost.in_full_batches(ask.items, ask.size_bytes)
            call_s = demand.learner.cost.of(1, ask.size_bytes / ask.items)
        if ask.due_s is not None:
            wish.due = sent_at + ask.due_s
            wish.last_at = wish.due - self._trip_s(session, wish)
            wish.is_hopeless = wish.last_at - call_s < ready_at
            wish.last_at -= 0 if wish.is_hopeless else call_s
        return wish

    def _in_order(self, now: float) -> list[tuple[float, DeviceSession, Wish]]:
        """The wishes that a grant would help now. Of equal bids, the older goes first."""
        ranked = []
        for session, wish in list(self._wishing.items()):
            if now > wish.last_at:
                del self._wishing[session]
                session.up_to = session.granted
                self._went_without(session, wish, now)
            elif now < wish.ready_at:
                self.due = min(self.due, wish.ready_at)
            else:
                time_s = wish.last_at - wish.ready_at
                is_paced = session in self.uplink.paced
                margin_s = self._demand.margin_s(time_s, least=_PACED_MARGIN * is_paced)
                ranked.append((session.place(wish.last_at - now, margin_s), session, wish))
        ranked.sort(key=lambda entry: entry[0])
        return ranked

    def _went_without(self, session: DeviceSession, wish: Wish, now: float) -> None:
        self._tally.held(wish.held_by, session.user)
        session.offers.add(1, now)
        if wish.held_by is Hold.UPLINK_FULL:
            self.uplink.went_without(now)
        elif (demand := wish.demand) is not None:
            demand.offered(
                wish.items, wish.size_bytes, session.weight, wish.due - wish.asked_at, now
            )
            demand.miss(now)
            self._tally.by_handler[demand.handler.name].misses["no_grant"] += 1

    def _trip_s(self, session: DeviceSession, wish: Wish) -> float:
        """From a grant until its items are here."""
        return session.round_trip_s + self.uplink.upload_s(session, wish.size_bytes)

    def _depth_s(self, session: DeviceSession, wish: Wish, usable: int, idle: int) -> float:
        """The work that must be at hand or coming, for no server to run dry or half full."""
        call_s = max(wish.work_s, CALL_S)
        if wish.demand is not None and (batch := wish.demand.handler.batch):
            full_s = wish.work_s * batch / wish.items
            call_s = max(call_s, full_s) if wish.demand.gains_by(batch, full_s) else call_s
        return usable * (_CALLS_AHEAD * call_s + self._trip_s(session, wish)) + idle * call_s

    def _promise(self, session: DeviceSession, wish: Wish, now: float) -> tuple[float, Grant]:
        grant = self._give(session, now, max(now - wish.asked_at, 0))
        grant.work_s, grant.due = wish.work_s, wish.due
        return now + self._trip_s(session, wish) + _PLACE_KEPT_S, grant

    def _give(self, session: DeviceSession, now: float, waited_s: float = 0.0) -> Grant:
        session.granted += 1
        session.unused += 1
        grant = session.grants[session.granted] = Grant(session, session.granted)
        if not session.ahead:
            grant.lease_until, self._leased[grant] = now + CLAIM_S, None
        self._tally.grants += 1
        self._tally.waited_s += waited_s
        self._tally.on_grant(waited_s)
        return grant


def _work_ahead_s(coming: list[Grant], session: DeviceSession, wish: Wish) -> float:
    """One bid ranks all of a device's chunks, but its lax ones will not run before this."""
    rank, later = session.rank, wish.due + _SAME_DUE_S
    return sum(
        grant.work_s
        for grant in coming
        if grant.session.rank >= rank and not (grant.session is session and grant.due > later)
    )
