"""The gRPC shell of users that roam: a connection for each visit, and one to every station."""

import asyncio
import logging
import math
import random
import secrets
import time
from collections.abc import Callable, Sequence

import numpy as np

from user_agent.connection.attend_call import AttendCall, Ending
from user_agent.connection.client import Client
from user_agent.connection.dialing import Dialer
from user_agent.roaming.group import RoamingGroup
from user_agent.roaming.session import LoneUser, RoamingSession
from user_agent.roaming.site_prices import SitePrices
from whittle_common.base.errors import RunError
from whittle_common.model.world import World
from whittle_common.program.process import allow_connections
from whittle_common.program.tls import TlsFiles
from whittle_common.protocol.messages import Decision, Refusal, Welcome

log = logging.getLogger("whittle_edge.agent")

_RETRY_S, _REFUSED_RETRY_S = 0.5, 5.0
_FAREWELL_S = 4.0
_SECRET_BYTES = 12


class RoamingClient:
    """Each user keeps the time of its own station, so each is a fleet and a session of its own."""

    def __init__(
        self,
        world: World,
        site_prices: SitePrices,
        addresses: Sequence[str],
        tls: TlsFiles,
        *,
        recording: bool = False,
        idle_pace_s: float = math.inf,
        counting: bool = True,
        token: str | None = None,
    ) -> None:
        """`addresses` has the station of each site."""
        allow_connections(len(world.devices) + len(addresses))
        self.users = [
            LoneUser(world.part(row), site_prices, recording)
            for row in np.arange(len(world.devices))[:, None]
        ]
        sessions = [
            RoamingSession(user, _secret(), time.monotonic(), idle_pace_s, counting)
            for user in self.users
        ]
        self.group = RoamingGroup(sessions, site_prices, _secret())
        self.group.on_decided = self._resume
        self.patience_s = math.inf
        """If finite, `run` fails once a user has had no station for so long, or a link breaks."""
        self.on_change: Callable[[], None] = lambda: None
        self.dialer = Dialer(addresses, tls, token)
        self._dialers = [Dialer(address, tls, token) for address in addresses]
        self.clients: dict[RoamingSession, Client] = {}
        """Of each user's latest visit."""
        self._unfinished = len(sessions)
        self._calls: dict[int, AttendCall] = {}
        """The stream without users to each station."""
        self._lost: set[int] = set()
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def stop(self, error: BaseException | None = None) -> None:
        """Make `run` return, or raise `error`."""
        if not self._ended.done():
            self._ended.set_exception(error) if error else self._ended.set_result(None)

    async def run(self) -> None:
        """Until every user's station has ended its run, or `stop`."""
        jobs = [*map(self._listen, range(len(self._dialers)))]
        jobs += map(self._roam, self.group.sessions)
        tasks = [asyncio.create_task(job) for job in jobs]
        for task in tasks:
            task.add_done_callback(self._check)
        try:
            await self._ended
        finally:
            self.stop()
            for client in self.clients.values():
                client.stop()
            for call in self._calls.values():
                call.cancel()
            await asyncio.wait(tasks, timeout=_FAREWELL_S)

    def _check(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled() and (error := task.exception()) is not None:
            self.stop(error)

    async def _roam(self, session: RoamingSession) -> None:
        def on_change() -> None:
            if session.leaving:
                client.leave()
            self.group.noticed(session)
            self._flush()

        joins = 0
        while not (self._ended.done() or session.finished):
            client = Client(session, self._dialers[session.user.station])
            client.patience_s, client.on_change, client.joins = self.patience_s, on_change, joins
            self.clients[session] = client
            await client.run()
            if client.joins > joins + 1 and self.patience_s < math.inf:
                raise RunError(f"the connection of {session.user.names[0]!r} broke")
            joins = client.joins
            if not session.finished:
                session.moved(_secret(), time.monotonic())
        self._unfinished -= 1
        if not self._unfinished:
            self.stop()

    def _resume(self) -> None:
        for session, client in self.clients.items():
            client.apply(session.resume)

    def _flush(self) -> None:
        for site, report in self.group.take_outgoing():
            self._calls[site].send(report)
        self.on_change()

    async def _listen(self, site: int) -> None:
        address = self.dialer.addresses[site]
        while (ending := await self._hear_prices(site)) is not None and not self._ended.done():
            refused = isinstance(ending, Refusal)
            text = ending.text if isinstance(ending, Refusal) else str(ending)
            if self.patience_s < math.inf:
                raise RunError(f"the connection to {address} broke: {text}")
            if site not in self._lost:
                news = "tells no prices" if refused else "is down, so users turn to its neighbours"
                log.warning("the station at %s %s: %s", address, news, text)
                self._lost.add(site)
            self.group.dropped(site, refused)
            self._flush()
            pause_s = (_REFUSED_RETRY_S if refused else _RETRY_S) * random.uniform(0.5, 1)
            await asyncio.wait([self._ended], timeout=pause_s)
            if self._ended.done():
                break
        self.group.dropped(site)

    async def _hear_prices(self, site: int) -> Ending | None:
        """One connection's life. Returns what broke it, or None if the station's run is over."""
        over = False

        def on_message(message: Welcome | Decision) -> None:
            nonlocal over
            if isinstance(message, Welcome):
                if site in self._lost:
                    self._lost.remove(site)
                    log.info("the station at %s is back", self.dialer.addresses[site])
                self.group.welcomed(site, message, time.monotonic())
            elif message.next_slot is None:
                over = True
                call.cancel()
            else:
                self.group.decided(site, message, time.monotonic())
            self._flush()

        # With no neighbour allowed to stand in, there is no hurry to give a station up.
        call = self._calls[site] = AttendCall(self.dialer, site, self.patience_s == math.inf)
        ending = await call.run(self.group.hello(), on_message)
        return None if over else ending


def _secret() -> bytes:
    return secrets.token_bytes(_SECRET_BYTES)
