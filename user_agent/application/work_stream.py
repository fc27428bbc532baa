"""The gRPC shell of standing bids: keeps a device's Work stream open."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from typing import Any

import grpc

from user_agent.application.device import Device
from whittle_common.program.frame_writer import FrameWriter
from whittle_common.protocol import work_codec
from whittle_common.protocol.codec import WireError
from whittle_common.protocol.work import Answer, Opening, Terms

log = logging.getLogger("whittle_edge.agent")

_RETRY_S = 0.25
_FAILURES = (grpc.aio.AioRpcError, grpc.aio.BaseError, asyncio.InvalidStateError)


class WorkStream:
    """On a connection of its own, for one stay in a cell. `on_change` must advance the device."""

    def __init__(
        self,
        device: Device,
        dial: Callable[[], grpc.aio.Channel],
        opening: Opening,
        handlers: tuple[str, ...],
        on_change: Callable[[], None],
    ) -> None:
        self._device, self._dial, self._on_change = device, dial, on_change
        self._opening, self._handlers = opening, handlers
        self._writer: FrameWriter | None = None
        self._stopped = False

    def send(self) -> None:
        """Whatever the device has to say."""
        if self._writer is not None:
            for message in self._device.take_outgoing():
                self._writer.put(message)
            self._writer.flush()

    def stop(self) -> None:
        self._stopped = True
        self._hang_up()

    async def run(self) -> None:
        while not self._stopped:
            channel, writer = self._dial(), FrameWriter()
            call: Any = channel.stream_stream(work_codec.WORK)()
            self._writer = writer
            self._device.stream_opened(self._handlers)
            writer.put(self._opening)
            reader = asyncio.create_task(self._read(call, writer))
            try:
                # The reader learns of the same failure, with its cause.
                with contextlib.suppress(*_FAILURES):
                    await writer.drain(call.write)
            finally:
                self._hang_up()
                # Closing ends a pending read by itself. Cancelling it would leak gRPC's memory.
                await channel.close()
                await asyncio.wait([reader])
            if not self._stopped:
                self._on_change()
                await asyncio.sleep(_RETRY_S)

    async def _read(self, call: Any, writer: FrameWriter) -> None:
        try:
            while (data := await call.read()) is not grpc.aio.EOF and not writer.closed:
                now = time.monotonic()
                for message in writer.read(data, now):
                    if isinstance(message, Terms | Answer):
                        self._device.receive(message, now)
                self._on_change()
        except (*_FAILURES, WireError) as error:
            reason = error.details() if isinstance(error, grpc.aio.AioRpcError) else error
            log.info("what the edge had goes back to the device: %s", reason)
        finally:
            if writer is self._writer:
                self._hang_up()
                self._on_change()

    def _hang_up(self) -> None:
        if (writer := self._writer) is not None:
            self._writer = None
            writer.close()
            self._device.stream_lost()
