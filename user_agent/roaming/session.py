"""One user's side of the protocol, as it goes from station to station."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from user_agent.connection.session import AgentSession
from user_agent.roaming.fleet import RoamingFleet
from user_agent.roaming.site_prices import SitePrices
from whittle_common.base.arrays import Bools, Floats
from whittle_common.model.world import World
from whittle_common.protocol.messages import Decision, Hello, Offers, Welcome


class LoneUser(RoamingFleet):
    """Chooses its site once a slot, and bids nowhere else. So two sites never grant it one slot."""

    def __init__(self, world: World, site_prices: SitePrices, recording: bool = False) -> None:
        super().__init__(world, site_prices, recording)
        assert world.roaming is not None
        self.station = int(world.roaming.homes[0])
        """The one that its session attends, or seeks."""
        self.sitting_out = False
        """The station's open slot is none of the user's own."""

    def offers(self, prices: Floats) -> Offers:
        if self.sitting_out or self.sites[0] != self.station:
            return Offers.none(1)
        return super().offers(prices)

    def end_slot(self, granted: Bools, *more: Any) -> None:
        if self.sitting_out:
            self.sitting_out = False
        else:
            super().end_slot(granted, *more)


class RoamingSession(AgentSession):
    """Once `leaving`, deliver what it has sent, close its stream, and call `moved`."""

    def __init__(
        self,
        user: LoneUser,
        secret: bytes,
        now: float,
        idle_pace_s: float = math.inf,
        counting: bool = True,
    ) -> None:
        super().__init__(user, 1, secret, now, idle_pace_s, counting)
        self.user = user
        self.must_wait: Callable[[], bool] = lambda: False
        """Whether to put off acting on a decision of the virtual clock, until `resume`."""
        self._put_off: Decision | None = None
        self._last_joined: int | None = None

    @property
    def leaving(self) -> bool:
        return not self.finished and self.user.sites[0] != self.user.station

    def hello(self, stream: int) -> Hello:
        return dataclasses.replace(super().hello(stream), roams=True)

    def moved(self, secret: bytes, now: float) -> None:
        super().moved(secret, now)
        self.user.station, self.user.sitting_out = int(self.user.sites[0]), False
        self._put_off = None

    def welcomed(self, stream: int, welcome: Welcome, now: float) -> None:
        self.advance(now)
        # Stations keep their own time. This one's open slot began while the user was at the last.
        if welcome.pace_s is not None and self._last_joined not in (None, self.user.station):
            self.user.sitting_out = True
        self._last_joined = self.user.station
        super().welcomed(stream, welcome, now)

    def decided(self, stream: int, decision: Decision, now: float) -> None:
        if self.pace_s is None and decision.next_slot is not None and self.must_wait():
            self._put_off = decision
        else:
            super().decided(stream, decision, now)

    def resume(self, now: float) -> None:
        if (decision := self._put_off) is not None:
            self._put_off = None
            super().decided(0, decision, now)
