"""The sessions of one process, and its nameless stream to each station: a state machine.

Those streams tell it which stations live, and their prices. They also hold the virtual clock: a
station cannot know who is on the way to it, so it hears from us only once everybody has arrived.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from user_agent.connection.failover import STEADY_S
from user_agent.roaming.session import RoamingSession
from user_agent.roaming.site_prices import SitePrices
from whittle_common.protocol.messages import Counters, Decision, Hello, Offers, Report, Welcome


@dataclass
class _Station:
    welcome: Welcome
    slot: int
    steady_at: float


class RoamingGroup:
    """After every call, send what `take_outgoing` returns. Stations go by their sites' numbers."""

    def __init__(
        self, sessions: Sequence[RoamingSession], site_prices: SitePrices, secret: bytes
    ) -> None:
        self.sessions, self._site_prices, self._secret = sessions, site_prices, secret
        self.on_decided: Callable[[], None] = lambda: None
        """Every station has decided a slot of the virtual clock: `resume` the sessions."""
        self._stations: dict[int, _Station] = {}
        self._untried = set(range(len(site_prices.up)))
        self._deciding: set[int] = set()
        self._in_transit = set(sessions)
        self._outgoing: list[tuple[int, Report]] = []
        for session in sessions:
            session.must_wait = lambda: bool(self._deciding)

    def take_outgoing(self) -> list[tuple[int, Report]]:
        outgoing, self._outgoing = self._outgoing, []
        return outgoing

    def hello(self) -> Hello:
        return Hello(
            [],
            self._secret,
            Counters(),
            adapts=True,
            heeds_params=True,
            heeds_traits=True,
            roams=True,
        )

    def welcomed(self, site: int, welcome: Welcome, now: float) -> None:
        self._site_prices.post(site, welcome.prices, welcome.rules)
        if site in self._stations:
            self._stations[site].welcome = welcome
            return
        self._untried.discard(site)
        self._stations[site] = _Station(welcome, welcome.slot, now + STEADY_S)
        self._site_prices.up[site] |= welcome.pace_s is None or not self._site_prices.up.any()
        if welcome.pace_s is not None:
            self._report(site)
        self._check_all()

    def decided(self, site: int, decision: Decision, now: float) -> None:
        station = self._stations.get(site)
        if station is None or decision.epoch != station.welcome.epoch or not decision.next_slot:
            return
        station.slot = decision.next_slot
        self._site_prices.post(site, decision.prices, station.welcome.rules)
        self._site_prices.up[site] |= now >= station.steady_at
        if station.welcome.pace_s is not None:
            self._report(site)
        self._stop_awaiting(site)

    def dropped(self, site: int, answered: bool = False) -> None:
        """A station that `answered`, but would not have the stream, may yet take users."""
        self._stations.pop(site, None)
        self._untried.discard(site)
        self._site_prices.up[site] = answered
        self._stop_awaiting(site)
        self._check_all()

    def noticed(self, session: RoamingSession) -> None:
        """Call this after anything that a session does."""
        if session in self._in_transit and self._has_arrived(session):
            self._in_transit.remove(session)
        if not (self._in_transit or self._untried or self._deciding):
            waiting = [site for site, one in self._stations.items() if one.welcome.pace_s is None]
            self._deciding.update(waiting)
            for site in waiting:
                self._report(site)

    def _has_arrived(self, session: RoamingSession) -> bool:
        site = session.user.station
        if (station := self._stations.get(site)) is None or station.welcome.pace_s is not None:
            return site not in self._untried
        return bool(session.joined) and session.slot == station.slot and not session.leaving

    def _stop_awaiting(self, site: int) -> None:
        if site in self._deciding:
            self._deciding.remove(site)
            if not self._deciding:
                self._in_transit = set(self.sessions)
                self.on_decided()
                self._check_all()

    def _check_all(self) -> None:
        for session in self.sessions:
            self.noticed(session)

    def _report(self, site: int) -> None:
        station = self._stations[site]
        self._outgoing.append((site, Report(station.welcome.epoch, station.slot, Offers.none(0))))
