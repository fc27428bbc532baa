"""The one writer of a Work stream, at either end."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from whittle_common.program.heap import reuse_large_buffers
from whittle_common.protocol.frames import Framer


class FrameWriter(Framer):
    """Whatever is put while a write is under way joins the next frame."""

    def __init__(self) -> None:
        super().__init__()
        reuse_large_buffers()
        self.closed = self._is_writing = False
        self._wakeup = asyncio.Event()

    @property
    def is_sending(self) -> bool:
        return not self.closed and (self._is_writing or self.unsent_messages > 0)

    def flush(self) -> None:
        """Call it after `put` and after `read`."""
        if self.has_frame:
            self._wakeup.set()

    def close(self) -> None:
        self.closed = True
        self._wakeup.set()

    async def drain(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        """Until `close`."""
        while not self.closed:
            if (frame := self.take_frame(time.monotonic())) is not None:
                self._is_writing = True
                await write(frame)
                self._is_writing = False
            else:
                self._wakeup.clear()
                await self._wakeup.wait()
