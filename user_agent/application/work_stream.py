"""The gRPC shell of standing bids: keeps a device's Work stream open."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from typing import Any

import grpc

from user_agent.application.device import Device
from user_agent.application.edge_link import EdgeLink
from user_agent.connection.dialing import Dialer
from whittle_common.program.frame_writer import FrameWriter
from whittle_common.protocol import work_codec
from whittle_common.protocol.codec import WireError
from whittle_common.protocol.work import Answer, Opening, Terms

log = logging.getLogger("whittle_edge.agent")

_RETRY_S = 0.25
_LAST_WORD_S = 0.25
"""How long after the end of the other stream a station may yet say that it is draining."""
_FAILURES = (grpc.aio.AioRpcError, grpc.aio.BaseError, asyncio.InvalidStateError)


class WorkStream:
    """On a connection of its own, while the device is in one cell. `on_change` must advance it."""

    def __init__(
        self,
        device: Device,
        dialer: Dialer,
        opening: Opening,
        connect: Callable[[], EdgeLink],
        on_change: Callable[[], None],
    ) -> None:
        self._device, self._dialer, self._opening = device, dialer, opening
        self._connect, self._on_change = connect, on_change
        self.link: EdgeLink | None = None
        self._writer: FrameWriter | None = None
        self._stopped = False

    def send(self) -> None:
        """Whatever the device has to say."""
        if self._writer is not None and self.link is not None:
            for message in self.link.take_outgoing():
                self._writer.put(message)
            self._writer.flush()

    def retire(self) -> None:
        """Stop, once a station that is draining has answered for the calls that it runs."""
        if self.link is None or not self.link.claimed:
            self.stop()
        elif not self._stopped:
            self._stopped = True
            self._device.retire(self.link)
            asyncio.get_running_loop().call_later(_LAST_WORD_S, self._stop_unless_draining)

    def stop(self) -> None:
        self._stopped = True
        self._hang_up()

    async def run(self) -> None:
        while not self._stopped:
            channel, writer = self._dialer.channel(), FrameWriter()
            call: Any = channel.stream_stream(work_codec.WORK)(metadata=self._dialer.metadata)
            self._writer, self.link = writer, self._connect()
            writer.put(self._opening)
            reader = asyncio.create_task(self._read(call, writer, self.link))
            try:
                # The reader learns of the same failure, with its cause.
                with contextlib.suppress(*_FAILURES):
                    await writer.drain(call.write)
            finally:
                self._hang_up()
                # Closing ends a pending read by itself. Cancelling it would leak gRPC's memory.
                await channel.close()
                await reader
            if not self._stopped:
                self._on_change()
                await asyncio.sleep(_RETRY_S)

    async def _read(self, call: Any, writer: FrameWriter, link: EdgeLink) -> None:
        try:
            while (data := await call.read()) is not grpc.aio.EOF and not writer.closed:
                now = time.monotonic()
                for message in writer.read(data, now):
                    if isinstance(message, Terms | Answer):
                        self._device.receive(link, message, now)
                if link.is_retired and not link.claimed:
                    break
                self._on_change()
        except (*_FAILURES, WireError) as error:
            reason = error.details() if isinstance(error, grpc.aio.AioRpcError) else error
            log.info("what the edge had goes back to the device: %s", reason)
        except asyncio.CancelledError:
            # That is also how a read ends when we hang up.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
        finally:
            if writer is self._writer:
                self._hang_up()
                self._on_change()

    def _stop_unless_draining(self) -> None:
        if self.link is not None and self.link.servers != 0:
            self._hang_up()
            self._on_change()

    def _hang_up(self) -> None:
        writer, link, self._writer, self.link = self._writer, self.link, None, None
        if writer is not None and link is not None:
            writer.close()
            self._device.disconnect(link, time.monotonic())
