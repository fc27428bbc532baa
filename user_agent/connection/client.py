"""The agent's gRPC shell: keeps a session's streams connected, and its clock ticking."""

import asyncio
import contextlib
import functools
import logging
import math
import random
import secrets
import time
from collections.abc import Callable
from typing import Any

from user_agent.connection.attend_call import AttendCall, Ending
from user_agent.connection.dialing import Dialer
from user_agent.connection.health_watch import HealthWatch
from user_agent.connection.link_errors import LinkErrors
from user_agent.connection.session import AgentSession
from user_agent.connection.users import Users
from whittle_common.base.errors import InputError, RunError
from whittle_common.program.connection import Address
from whittle_common.program.process import Alarm, TurnClock, allow_connections
from whittle_common.protocol.messages import Decision, Reason, Refusal, Welcome

log = logging.getLogger("whittle_edge.agent")

_FIRST_RETRY_S, _LAST_RETRY_S = 0.05, 1.0
_DIALING_AT_ONCE = 64
"""Streams that may be seeking the station. More would starve their own handshakes into timeouts."""
_FAREWELL_S = 1.5
_SECRET_BYTES = 12
_WORTH_RETRYING = (Reason.REPLACED, Reason.FLOODING)


class Client:
    """Drives an AgentSession over gRPC, at whichever of the dialer's stations will have it."""

    def __init__(self, session: AgentSession, dialer: Dialer) -> None:
        self.session, self._dialer = session, dialer
        self.patience_s = math.inf
        """After so long with no stream joined, `run` fails."""
        self.outlives_server = False
        """Look for the next station when this one's run is over, instead of returning."""
        self.on_change: Callable[[], None] = lambda: None
        """Called after each thing that the session does, and when `link_error` begins."""
        self.joins = 0
        """How often every stream has been let in."""
        self.welcome: Welcome | None = None
        """The same object until the agent joins anew."""
        self._clock, self._alarm = TurnClock(), Alarm(lambda: self.apply(session.advance))
        self._calls: dict[int, AttendCall] = {}
        self._dial_permits = asyncio.Semaphore(_DIALING_AT_ONCE)
        self._dialing: set[int] = set()
        self._moves = 0
        self._retry_now = asyncio.Event()
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._is_leaving = False
        self._last_joined_at = time.monotonic()
        self._errors = LinkErrors(dialer, lambda: self.on_change(), self.stop)
        self._health_watch = HealthWatch(dialer, self._move)

    @property
    def address(self) -> Address:
        return self._dialer.address

    @property
    def link_error(self) -> str | None:
        """Why a stream is down, if one is known to be."""
        return self._errors.current

    def stop(self, error: BaseException | None = None) -> None:
        """Make `run` return, or raise `error`."""
        if not self._ended.done():
            self._ended.set_exception(error) if error else self._ended.set_result(None)

    def leave(self) -> None:
        """Stop, once the station has had what is still on its way to it."""
        self._is_leaving = True
        self.stop()

    async def run(self) -> None:
        """Until the station's run is over, or `stop`."""
        self._alarm.set(self.session.due)
        streams = [asyncio.create_task(self._keep_up(n)) for n in range(self.session.streams)]
        try:
            await self._ended
        finally:
            self.stop()
            self._alarm.set(math.inf)
            self._errors.stop()
            self._health_watch.stop()
            self._retry_now.set()
            if self.session.finished or self._is_leaving:
                for call in self._calls.values():
                    call.close()
                await asyncio.wait(streams, timeout=_FAREWELL_S)
            for call in self._calls.values():
                call.cancel()
            await asyncio.wait([*streams, *self._health_watch.tasks], timeout=_FAREWELL_S)

    def apply(self, event: Callable[..., None], *arguments: Any) -> None:
        """Call a method of the session, with the time as last argument, and act on the result."""
        if self._ended.done():
            return
        try:
            event(*arguments, self._clock.now())
            for stream, report in self.session.take_outgoing():
                self._calls[stream].send(report)
            self._alarm.set(self.session.due)
            self.on_change()
        except Exception as error:
            self.stop(error)
        if self.session.finished and not self.outlives_server:
            self.stop()

    async def _keep_up(self, stream: int) -> None:
        retry_s = _FIRST_RETRY_S
        try:
            while not self._ended.done():
                if stream not in self._dialing:
                    await self._dial_permits.acquire()
                    self._dialing.add(stream)
                    continue
                began, moves = time.monotonic(), self._moves
                ending = await self._attend(stream)
                if moves == self._moves and not self._ended.done():
                    self._lost(self._judged(ending))
                if moves == self._moves or self._dialer.failover.exhausted:
                    lasted = time.monotonic() - began > 10 * _LAST_RETRY_S
                    retry_s = _FIRST_RETRY_S if lasted else min(2 * retry_s, _LAST_RETRY_S)
                    with contextlib.suppress(TimeoutError):
                        pause_s = retry_s * random.uniform(0.5, 1)
                        await asyncio.wait_for(self._retry_now.wait(), pause_s)
        except Exception as error:
            self.stop(error)
        finally:
            self._stop_dialing(stream)

    def _stop_dialing(self, stream: int) -> None:
        if stream in self._dialing:
            self._dialing.remove(stream)
            self._dial_permits.release()

    async def _attend(self, stream: int) -> Ending:
        call = self._calls[stream] = AttendCall(self._dialer)
        try:
            return await call.run(self.session.hello(stream), functools.partial(self._take, stream))
        finally:
            if stream in self.session.joined:
                self._last_joined_at = time.monotonic()
            self.apply(self.session.dropped, stream)
            del self._calls[stream]

    def _take(self, stream: int, message: Welcome | Decision) -> None:
        if isinstance(message, Decision):
            self.apply(self.session.decided, stream, message)
        else:
            self._welcomed(stream, message)

    def _welcomed(self, stream: int, welcome: Welcome) -> None:
        session, rules_error = self.session, self.session.rules_error
        is_repeat = stream in session.joined and welcome.epoch == session.epoch
        first = self.welcome if is_repeat else None
        self.welcome, self._errors.was_welcomed = first or welcome, True
        self._stop_dialing(stream)
        self.apply(session.welcomed, stream, welcome)
        policy = welcome.rules.policy
        if session.rules_error not in (None, rules_error):
            log.error("bidding nothing: %s", session.rules_error)
        if first is not None:
            if first.rules != welcome.rules:
                log.info("%s has changed its rules, policy %s", self.address, policy)
            first.rules, first.handlers = welcome.rules, welcome.handlers
        elif len(session.joined) == session.streams:
            self.joins += 1
            self._dialer.failover.joined()
            self._errors.joined()
            self._health_watch.start()
            log.info("joined %s at slot %d, policy %s", self.address, welcome.slot, policy)

    def _judged(self, ending: Ending) -> str | InputError:
        """An error, if trying this station again will not help."""
        if not isinstance(ending, Refusal):
            return ending if self.welcome is None else str(ending)
        # An agent that has been in the cell waits for room; a new one had better say so.
        if ending.reason in _WORTH_RETRYING or (ending.reason is Reason.CELL_FULL and self.joins):
            return ending.text
        return InputError(f"the server at {self.address} refused this agent: {ending.text}")

    def _lost(self, cause: str | InputError) -> None:
        """Act on a lost stream: turn to the next station if it was the last, or give up."""
        now, failover, address = time.monotonic(), self._dialer.failover, self.address
        station, was_last = failover.current, not self.session.joined
        if was_last or isinstance(cause, InputError):
            failover.failed(now)
            if failover.current != station:
                self._move()
        if isinstance(cause, InputError):
            self._errors.rejected(station, str(cause))
        elif was_last and now - self._last_joined_at > self.patience_s:
            raise RunError(f"no answer from {address} for {self.patience_s:g} s: {cause}")
        else:
            self._errors.lost(station, cause, was_last)

    def _move(self) -> None:
        """All streams go together, to the station that the failover now names."""
        self._moves += 1
        self._health_watch.stop()
        for call in self._calls.values():
            call.cancel()
        self.apply(self.session.moved, secrets.token_bytes(_SECRET_BYTES))
        if not self._dialer.failover.exhausted:
            self._retry_now.set()
            self._retry_now = asyncio.Event()


def connect(
    users: Users,
    dialer: Dialer,
    per_stream: int = 1,
    idle_pace_s: float = math.inf,
    counting: bool = True,
    standing: bool = False,
) -> Client:
    """A client for these users on the running loop, ready to `run`."""
    secret, now = secrets.token_bytes(_SECRET_BYTES), time.monotonic()
    session = AgentSession(users, per_stream, secret, now, idle_pace_s, counting, standing)
    allow_connections(session.streams)
    return Client(session, dialer)
