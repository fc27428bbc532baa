"""When a device is told its terms, and what they say."""

from collections.abc import Iterable, Iterator

from bs_server.work.demand import Demand
from bs_server.work.granting import Granting
from bs_server.work.sessions import DeviceSession, Link
from whittle_common.base.arrays import Floats
from whittle_common.protocol.work import NO_PRICES, Terms

_LOAD_STEP = 0.2
_SILENCE_S = 0.5


class TermsDue:
    """Collects the devices that are to hear, so that each hears once however much has happened."""

    def __init__(self, demand: Demand, granting: Granting) -> None:
        self._demand, self._granting = demand, granting
        self._prices = NO_PRICES
        self._due: dict[DeviceSession, bool] = {}
        """With False, only if there are spare grants to give."""

    def tell(self, sessions: Iterable[DeviceSession]) -> None:
        for session in sessions:
            self._due[session] = True

    def claimed(self, session: DeviceSession, now: float) -> None:
        """Its spare grants may run out before an answer brings more."""
        if session.unused <= int(session.offers.per_s(now) * session.round_trip_s):
            self._due.setdefault(session, False)

    def asked(self, session: DeviceSession, due_s: float, now: float) -> None:
        """One whose clock is wrong seems far away, gets no grant, and would never learn better."""
        if 2 * session.round_trip_s > due_s and now > session.told_at + _SILENCE_S:
            self._due[session] = True

    def left(self, session: DeviceSession) -> None:
        self._due.pop(session, None)

    def slot_closed(self, sessions: Iterable[DeviceSession], prices: Floats | None) -> None:
        """With `prices`, devices that are at work bid by them."""
        self._prices = NO_PRICES if prices is None else prices
        for session in sessions:
            is_bidding = session.wanted or len(session.grants) > session.unused
            has_moved = abs(session.told_load - self._demand.load) > _LOAD_STEP
            if (prices is not None and is_bidding) or (session.is_impatient and has_moved):
                self._due[session] = True

    def take(self, servers: int, fair_share: float, now: float) -> Iterator[tuple[Link, Terms]]:
        due, self._due = self._due, {}
        for session, in_any_case in due.items():
            if self._granting.top_up(session, fair_share, now) or in_any_case:
                session.told_load, session.told_at = self._demand.load, now
                terms = Terms(
                    granted=session.granted,
                    servers=servers,
                    clock_s=now,
                    prices=self._prices,
                    ahead=session.ahead,
                    load=session.told_load,
                    round_trip_s=session.round_trip_s,
                )
                yield session.link, terms
