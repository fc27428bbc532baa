"""The agent's gRPC shell: keeps a session's streams connected, and its clock ticking."""

import asyncio
import contextlib
import logging
import math
import random
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any

import grpc

from user_agent.connection.dialing import Dialer
from user_agent.connection.health_watch import HealthWatch
from user_agent.connection.link_errors import LinkErrors
from user_agent.connection.session import AgentSession, Users
from whittle_common.base.errors import InputError, RunError
from whittle_common.program.connection import Address
from whittle_common.program.outbox import Outbox
from whittle_common.program.process import Alarm, allow_connections
from whittle_common.protocol import codec
from whittle_common.protocol.messages import Decision, Probe, Reason, Refusal, Welcome

log = logging.getLogger("whittle_edge.agent")

_FIRST_RETRY_S, _LAST_RETRY_S = 0.05, 1.0
_DIALING_AT_ONCE = 64
"""Streams that may be seeking the server. More would starve their own handshakes into timeouts."""
_FAREWELL_S = 1.5
_SECRET_BYTES = 12
_WORTH_RETRYING = (Reason.REPLACED, Reason.FLOODING)


class Client:
    def __init__(self, session: AgentSession, dialer: Dialer) -> None:
        self.session, self._dialer = session, dialer
        self.patience_s = math.inf
        """After so long with no stream joined, `run` fails."""
        self.outlives_server = False
        """Look for the next server when this one's run is over, instead of returning."""
        self.on_change: Callable[[], None] = lambda: None
        """Called after each thing that the session does, and when `trouble` begins."""
        self._alarm = Alarm(lambda: self.apply(session.advance))
        self._outboxes: dict[int, Outbox] = {}
        self._turns = asyncio.Semaphore(_DIALING_AT_ONCE)
        self._dialing: set[int] = set()
        self._calls: dict[int, Any] = {}
        self._moves = 0
        self._roused = asyncio.Event()
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._joined_at = time.monotonic()
        self._troubles = LinkErrors(dialer, lambda: self.on_change(), self.stop)
        self._lookout = HealthWatch(dialer, self._go_back)
        self.joins = 0
        """How often every stream has been let in."""
        self._leaving = False
        self.welcome: Welcome | None = None
        """The same object for as long as the stay lasts."""

    @property
    def address(self) -> Address:
        return self._dialer.address

    @property
    def link_error(self) -> str | None:
        """Why a stream is down, if one is known to be."""
        return self._troubles.current

    trouble = link_error

    @property
    def host(self) -> AgentSession:
        return self.session

    def stop(self, error: BaseException | None = None) -> None:
        """Make `run` return, or raise `error`."""
        if not self._ended.done():
            self._ended.set_exception(error) if error else self._ended.set_result(None)

    def leave(self) -> None:
        """Stop, once the station has had what is still on its way to it."""
        self._leaving = True
        self.stop()

    def hand_over(self, server: str | Sequence[str]) -> None:
        """Leave for another station, or list of them, with every user's task and learning."""
        self._dialer.point_at(server)
        self._troubles.stop()
        self._joined_at = time.monotonic()
        self._move()

    async def run(self) -> None:
        """Until the server's run is over, or `stop`."""
        self._alarm.set(self.session.due)
        streams = [asyncio.create_task(self._keep_up(n)) for n in range(self.session.streams)]
        try:
            await self._ended
        finally:
            self.stop()
            self._alarm.set(math.inf)
            self._troubles.stop()
            self._lookout.stop()
            self._roused.set()
            for outbox in self._outboxes.values():
                outbox.close()
            if self.session.finished or self._leaving:
                await asyncio.wait(streams, timeout=_FAREWELL_S)
            self._hang_up()
            await asyncio.wait([*streams, *self._lookout.tasks], timeout=_FAREWELL_S)

    def apply(self, event: Callable[..., None], *arguments: Any) -> None:
        """Call a method of the session, with the time as last argument, and act on the result."""
        if self._ended.done():
            return
        try:
            event(*arguments, time.monotonic())
            for stream, report in self.session.take_outgoing():
                self._outboxes[stream].put(codec.encode_upward(report), perishable=True)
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
                    await self._turns.acquire()
                    self._dialing.add(stream)
                    continue
                began, moves = time.monotonic(), self._moves
                trouble = await self._attend(stream)
                if self._ended.done():
                    break
                if moves == self._moves:
                    self._note(trouble)
                if moves != self._moves and not self._dialer.failover.exhausted:
                    continue
                lasted = time.monotonic() - began > 10 * _LAST_RETRY_S
                retry_s = _FIRST_RETRY_S if lasted else min(2 * retry_s, _LAST_RETRY_S)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._roused.wait(), retry_s * random.uniform(0.5, 1))
        except Exception as error:
            self.stop(error)
        finally:
            self._give_up_turn(stream)

    def _give_up_turn(self, stream: int) -> None:
        if stream in self._dialing:
            self._dialing.remove(stream)
            self._turns.release()

    async def _attend(self, stream: int) -> str | InputError:
        """One connection's life. Returns what ended it: an error, if trying again will not help."""
        channel = self._dialer.channel(watchful=True)
        call: Any = channel.stream_stream(codec.ATTEND)(metadata=self._dialer.metadata)
        self._calls[stream] = call
        outbox = self._outboxes[stream] = Outbox()
        outbox.put(codec.encode_upward(self.session.hello(stream)))
        writer = asyncio.create_task(write_all(outbox, call))
        try:
            while (data := await call.read()) is not grpc.aio.EOF and not call.cancelled():
                message = codec.decode_downward(data)
                if isinstance(message, Decision):
                    self.apply(self.session.decided, stream, message)
                elif isinstance(message, Welcome):
                    self._welcomed(stream, message)
                elif isinstance(message, Probe):
                    outbox.put(codec.encode_upward(message))
                elif isinstance(message, Refusal):
                    return self._refused(message)
            return "the server closed the stream"
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.UNIMPLEMENTED and self.welcome is None:
                return InputError(f"{self._dialer.address} is no base station")
            return error.details() or error.code().name
        except codec.WireError as error:
            return str(error)
        except asyncio.CancelledError:
            # That is also how a read ends when we hang up.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            return "left"
        finally:
            if stream in self.session.joined:
                self._joined_at = time.monotonic()
            self.apply(self.session.dropped, stream)
            outbox.close()
            del self._calls[stream]
            await channel.close()
            await asyncio.wait([writer])

    def _hang_up(self) -> None:
        """This ends pending reads by itself. Cancelling their tasks would leak gRPC's memory."""
        for call in self._calls.values():
            call.cancel()

    def _welcomed(self, stream: int, welcome: Welcome) -> None:
        session, objection = self.session, self.session.objection
        stay = self.welcome if stream in session.joined and welcome.epoch == session.epoch else None
        self.welcome, self._troubles.was_welcomed = stay or welcome, True
        self._give_up_turn(stream)
        self.apply(session.welcomed, stream, welcome)
        address, policy = self._dialer.address, welcome.rules.policy
        if session.objection not in (None, objection):
            log.error("bidding nothing: %s", session.objection)
        if stay is not None:
            if stay.rules != welcome.rules:
                log.info("%s has changed its rules, policy %s", address, policy)
            stay.rules = welcome.rules
        elif len(session.joined) == session.streams:
            self.joins += 1
            self._dialer.failover.joined()
            self._troubles.joined()
            self._lookout.start()
            log.info("joined %s at slot %d, policy %s", address, welcome.slot, policy)

    def _refused(self, refusal: Refusal) -> str | InputError:
        # An agent that has been in the cell waits for room; a new one had better say so.
        waits = refusal.reason is Reason.CELL_FULL and self.joins > 0
        if refusal.reason in _WORTH_RETRYING or waits:
            return refusal.text
        return InputError(
            f"the server at {self._dialer.address} refused this agent: {refusal.text}"
        )

    def _note(self, trouble: str | InputError) -> None:
        """Act on a lost stream: turn to the next station if it was the last, or give up."""
        now, failover, address = time.monotonic(), self._dialer.failover, self._dialer.address
        station, alone = failover.current, not self.session.joined
        if alone or isinstance(trouble, InputError):
            failover.failed(now)
            if failover.current != station:
                self._move()
        if isinstance(trouble, InputError):
            self._troubles.rejected(station, str(trouble))
            return
        if alone and now - self._joined_at > self.patience_s:
            raise RunError(f"no answer from {address} for {self.patience_s:g} s: {trouble}")
        # With somewhere to go, the last stream to fall has the news.
        if alone or len(self._dialer.addresses) == 1:
            self._troubles.lost(station, trouble)
        if alone:
            self._troubles.diagnose(station, trouble)

    def _go_back(self) -> None:
        failover, station = self._dialer.failover, self._dialer.failover.current
        failover.advance(time.monotonic())
        if failover.current != station:
            log.info("going back to %s, which is steady again", self._dialer.address)
            self._move()

    def _move(self) -> None:
        """All streams go together, to the station that the failover now names."""
        self._moves += 1
        self._lookout.stop()
        self._hang_up()
        self.apply(self.session.moved, secrets.token_bytes(_SECRET_BYTES))
        if not self._dialer.failover.exhausted:
            self._roused.set()
            self._roused = asyncio.Event()


def connect(
    users: Users,
    dialer: Dialer,
    per_stream: int = 1,
    idle_pace_s: float = math.inf,
    counting: bool = True,
    standing: bool = False,
) -> Client:
    """A client for these users on the running loop, ready to `run`."""
    session = AgentSession(
        users,
        per_stream,
        secrets.token_bytes(_SECRET_BYTES),
        time.monotonic(),
        idle_pace_s,
        counting,
        standing,
    )
    allow_connections(session.streams)
    return Client(session, dialer)


async def write_all(outbox: Outbox, call: Any) -> None:
    # The reader learns of the same failure, with its cause.
    with contextlib.suppress(grpc.aio.AioRpcError, grpc.aio.BaseError, asyncio.InvalidStateError):
        # A write to a call that never connected would replace its error with a vague one.
        connecting = asyncio.ensure_future(call.wait_for_connection())
        # gRPC never ends that wait if the call is cancelled first.
        call.add_done_callback(lambda _: connecting.cancel())
        await asyncio.wait([connecting])
        if connecting.cancelled() or connecting.exception():
            return
        await outbox.drain(call.write)
        await call.done_writing()
