"""The agent's gRPC shell: keeps a host's streams connected, and its clock ticking."""

import asyncio
import contextlib
import logging
import math
import random
import secrets
import time
from collections.abc import Callable
from typing import Any

import grpc

from user_agent.dialing import Dialer
from user_agent.host import Host, Users
from whittle_common.base.errors import InputError, RunError
from whittle_common.program.outbox import Outbox
from whittle_common.program.process import Alarm, allow_connections
from whittle_common.protocol import codec
from whittle_common.protocol.messages import Decision, Probe, Reason, Refusal, Welcome

log = logging.getLogger("whittle_edge.agent")

_FIRST_RETRY_S, _LAST_RETRY_S = 0.05, 1.0
_DIALING_AT_ONCE = 64
"""Streams that may be seeking the server. More would starve their own handshakes into timeouts."""
_FAREWELL_S = 1.5
_DIAGNOSIS_INTERVAL_S = 1.0
_WORTH_RETRYING = (Reason.REPLACED, Reason.FLOODING)


class Client:
    def __init__(self, host: Host, dialer: Dialer) -> None:
        self.host, self._dialer = host, dialer
        self.patience_s = math.inf
        """After so long with no stream joined, `run` fails."""
        self.outlives_server = False
        """Look for the next server when this one's run is over, instead of returning."""
        self.on_change: Callable[[], None] = lambda: None
        """Called after each thing that the host does, and when `trouble` begins."""
        self._alarm = Alarm(lambda: self.apply(host.advance))
        self._outboxes: dict[int, Outbox] = {}
        self._turns = asyncio.Semaphore(_DIALING_AT_ONCE)
        self._dialing: set[int] = set()
        self._channels: set[grpc.aio.Channel] = set()
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._joined_at = time.monotonic()
        self._diagnosis: asyncio.Task[None] | None = None
        self.trouble: str | None = None
        """Why a stream is down, if one is known to be."""
        self._was_complete = False
        self.welcome: Welcome | None = None

    def stop(self, error: BaseException | None = None) -> None:
        """Make `run` return, or raise `error`."""
        if not self._ended.done():
            self._ended.set_exception(error) if error else self._ended.set_result(None)

    async def run(self) -> None:
        """Until the server's run is over, or `stop`."""
        self._alarm.set(self.host.due)
        streams = [asyncio.create_task(self._keep_up(n)) for n in range(self.host.streams)]
        try:
            await self._ended
        finally:
            self.stop()
            self._alarm.set(math.inf)
            if self._diagnosis is not None:
                self._diagnosis.cancel()
            for outbox in self._outboxes.values():
                outbox.close()
            if self.host.finished:
                await asyncio.wait(streams, timeout=_FAREWELL_S)
            # Closing ends pending reads by itself. Cancelling them would leak gRPC's memory.
            for channel in list(self._channels):
                await channel.close()
            await asyncio.wait(streams, timeout=_FAREWELL_S)

    def apply(self, event: Callable[..., None], *arguments: Any) -> None:
        """Call a method of the host, with the time as its last argument, and act on the result."""
        if self._ended.done():
            return
        try:
            event(*arguments, time.monotonic())
            for stream, report in self.host.take_outgoing():
                self._outboxes[stream].put(codec.encode_upward(report), perishable=True)
            self._alarm.set(self.host.due)
            self.on_change()
        except Exception as error:
            self.stop(error)
        if self.host.finished and not self.outlives_server:
            self.stop()

    async def _keep_up(self, stream: int) -> None:
        retry_s = _FIRST_RETRY_S
        try:
            while not self._ended.done():
                if stream not in self._dialing:
                    await self._turns.acquire()
                    self._dialing.add(stream)
                    continue
                began = time.monotonic()
                trouble = await self._attend(stream)
                if self._ended.done():
                    break
                self._note(trouble)
                lasted = time.monotonic() - began > 10 * _LAST_RETRY_S
                retry_s = _FIRST_RETRY_S if lasted else min(2 * retry_s, _LAST_RETRY_S)
                await asyncio.wait([self._ended], timeout=retry_s * random.uniform(0.5, 1))
        except Exception as error:
            self.stop(error)
        finally:
            self._give_up_turn(stream)

    def _give_up_turn(self, stream: int) -> None:
        if stream in self._dialing:
            self._dialing.remove(stream)
            self._turns.release()

    async def _attend(self, stream: int) -> str:
        """One connection's life. Returns what ended it."""
        channel = self._dialer.channel()
        self._channels.add(channel)
        call: Any = channel.stream_stream(codec.ATTEND)()
        outbox = self._outboxes[stream] = Outbox()
        outbox.put(codec.encode_upward(self.host.hello(stream)))
        writer = asyncio.create_task(_write_all(outbox, call))
        try:
            while (data := await call.read()) is not grpc.aio.EOF:
                message = codec.decode_downward(data)
                if isinstance(message, Decision):
                    self.apply(self.host.decided, stream, message)
                elif isinstance(message, Welcome):
                    self._welcomed(stream, message)
                elif isinstance(message, Probe):
                    outbox.put(codec.encode_upward(message))
                elif isinstance(message, Refusal):
                    return self._refused(message)
            return "the server closed the stream"
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.UNIMPLEMENTED and self.welcome is None:
                raise InputError(f"{self._dialer.address} is no base station") from None
            return error.details() or error.code().name
        except codec.WireError as error:
            return str(error)
        finally:
            if stream in self.host.joined:
                self._joined_at = time.monotonic()
            self.apply(self.host.dropped, stream)
            outbox.close()
            self._channels.discard(channel)
            await channel.close()
            await asyncio.wait([writer])

    def _welcomed(self, stream: int, welcome: Welcome) -> None:
        self.welcome = welcome
        self._give_up_turn(stream)
        self.apply(self.host.welcomed, stream, welcome)
        if len(self.host.joined) == self.host.streams:
            self.trouble, self._was_complete = None, True
            address, policy = self._dialer.address, welcome.rules.policy
            log.info("joined %s at slot %d, policy %s", address, welcome.slot, policy)

    def _refused(self, refusal: Refusal) -> str:
        # An agent that has been in the cell waits for room; a new one had better say so.
        waits = refusal.reason is Reason.CELL_FULL and self._was_complete
        if refusal.reason in _WORTH_RETRYING or waits:
            return refusal.text
        raise InputError(f"the server at {self._dialer.address} refused this agent: {refusal.text}")

    def _note(self, trouble: str) -> None:
        """Look into a lost stream, unless it is time to give up."""
        now, address = time.monotonic(), self._dialer.address
        if not self.host.joined and now - self._joined_at > self.patience_s:
            raise RunError(f"no answer from {address} for {self.patience_s:g} s: {trouble}")
        if self.welcome is not None:
            self._announce(trouble, is_fault=False)
        if not self.host.joined and (self._diagnosis is None or self._diagnosis.done()):
            self._diagnosis = asyncio.create_task(self._diagnose(trouble))

    async def _diagnose(self, trouble: str) -> None:
        fault = await self._dialer.tls_fault()
        if fault and self.welcome is None:
            self.stop(InputError(fault))
        elif not self.host.joined:
            self._announce(fault or trouble, is_fault=bool(fault))
        await asyncio.sleep(_DIAGNOSIS_INTERVAL_S)

    def _announce(self, trouble: str, is_fault: bool) -> None:
        """Say once that the server is lost, and again only if TLS turns out to be why."""
        if self.trouble is None or (is_fault and trouble != self.trouble):
            self.trouble = trouble
            log.warning("no link to %s, working locally: %s", self._dialer.address, trouble)
            self.on_change()


def connect(
    users: Users,
    dialer: Dialer,
    per_stream: int = 1,
    idle_pace_s: float = math.inf,
    counting: bool = True,
    standing: bool = False,
) -> Client:
    """A client for these users on the running loop, ready to `run`."""
    host = Host(
        users,
        per_stream,
        secrets.token_bytes(12),
        time.monotonic(),
        idle_pace_s,
        counting,
        standing,
    )
    allow_connections(host.streams)
    return Client(host, dialer)


async def _write_all(outbox: Outbox, call: Any) -> None:
    # The reader learns of the same failure, with its cause.
    with contextlib.suppress(grpc.aio.AioRpcError, grpc.aio.BaseError, asyncio.InvalidStateError):
        # A write to a call that never connected would replace its error with a vague one.
        await call.wait_for_connection()
        await outbox.drain(call.write)
        await call.done_writing()
