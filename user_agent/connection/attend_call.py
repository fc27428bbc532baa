"""One Attend call on a connection of its own, from dialling to whatever ends it."""

import asyncio
import contextlib
import re
import time
from collections.abc import Callable
from typing import Any

import grpc

from user_agent.connection.dialing import Dialer
from whittle_common.base.errors import InputError
from whittle_common.program.outbox import Outbox
from whittle_common.program.process import Tasks
from whittle_common.protocol import codec
from whittle_common.protocol.messages import Decision, Hello, Probe, Refusal, Report, Welcome

Ending = str | Refusal | InputError
"""Text for a loss that may pass. An error if there is no station at the address at all."""

_WELCOME_S = 8.0
"""A proxy accepts the call even for a station that is frozen."""
_HEALTH_CHECK = "/grpc.health.v1.Health/Check"
_NO_SUCH_CALL = re.compile("method|service", re.IGNORECASE)
"""In a gRPC server's own UNIMPLEMENTED. A proxy's 404 has that status too, while it starts."""


class AttendCall:
    """`station` and `watchful` are as the Dialer takes them."""

    def __init__(self, dialer: Dialer, station: int | None = None, watchful: bool = True) -> None:
        self._dialer, self._watchful = dialer, watchful
        self._station = dialer.failover.current if station is None else station
        self._outbox = Outbox()
        self._call: Any = None
        self._cancelled_for: str | None = None
        self._heard_at: float | None = None
        self._tasks = Tasks()

    def send(self, report: Report) -> None:
        """Never waits. An earlier report that is still unsent gives way."""
        self._outbox.put(codec.encode_upward(report), perishable=True)

    def close(self) -> None:
        """Let the station end the call, once it has had what was sent."""
        self._outbox.close()

    def cancel(self, why: str = "left") -> None:
        """This ends a pending read by itself. Cancelling its task would leak gRPC's memory."""
        self._cancelled_for = self._cancelled_for or why
        if self._call is not None:
            self._call.cancel()
        for task in self._tasks:
            task.cancel()

    async def run(self, hello: Hello, on_message: Callable[[Welcome | Decision], None]) -> Ending:
        self._outbox.put(codec.encode_upward(hello))
        try:
            if error := await self._tasks.start(self._dialer.resolve(self._station)):
                return error
            if self._cancelled_for is not None:
                return self._cancelled_for
            return await self._connect(on_message)
        except grpc.aio.AioRpcError as error:
            details = error.details() or error.code().name
            if error.code() is grpc.StatusCode.UNIMPLEMENTED and _NO_SUCH_CALL.search(details):
                return InputError(f"{self._dialer.address_of(self._station)} is no base station")
            return details
        except codec.WireError as error:
            return str(error)
        except asyncio.CancelledError:
            # That is also how a read ends when we hang up.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            return self._cancelled_for or "left"

    async def _connect(self, on_message: Callable[[Welcome | Decision], None]) -> Ending:
        channel = self._dialer.channel(self._station, self._watchful)
        call: Any = channel.stream_stream(codec.ATTEND)(metadata=self._dialer.metadata)
        self._call = call
        writer = asyncio.create_task(_write_all(self._outbox, call))
        silence = f"no welcome within {_WELCOME_S:g} s"
        unanswered = asyncio.get_running_loop().call_later(_WELCOME_S, self.cancel, silence)
        try:
            while (data := await call.read()) is not grpc.aio.EOF and not call.cancelled():
                is_first, self._heard_at = self._heard_at is None, time.monotonic()
                if is_first:
                    unanswered.cancel()
                    # A station sends no headers, so any are a proxy's.
                    if await call.initial_metadata():
                        self._tasks.start(self._ping_through_proxy(channel))
                message = codec.decode_downward(data)
                if isinstance(message, Decision | Welcome):
                    on_message(message)
                elif isinstance(message, Probe):
                    self._outbox.put(codec.encode_upward(message))
                elif isinstance(message, Refusal):
                    return message
            return self._cancelled_for or "the server closed the stream"
        finally:
            unanswered.cancel()
            self.close()
            for task in self._tasks:
                task.cancel()
            await channel.close()
            await asyncio.wait([writer])

    async def _ping_through_proxy(self, channel: grpc.aio.Channel) -> None:
        """A proxy answers gRPC's own pings itself, so ask for what only the station can answer."""
        idle_s, answer_s = self._dialer.keepalive(self._watchful)
        check: Any = channel.unary_unary(_HEALTH_CHECK)
        while (heard_at := self._heard_at) is not None:
            await asyncio.sleep(heard_at + idle_s - time.monotonic())
            if self._heard_at != heard_at:
                continue
            try:
                await check(b"", timeout=answer_s)
            except grpc.aio.AioRpcError as error:
                if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED and self._heard_at == heard_at:
                    self.cancel(f"the station behind the proxy gave no answer in {answer_s:g} s")
            self._heard_at = time.monotonic()


async def _write_all(outbox: Outbox, call: Any) -> None:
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
