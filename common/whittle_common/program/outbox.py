"""A stream's outgoing messages: one writer, and a queue that a frozen peer cannot grow."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable


class Outbox:
    def __init__(self) -> None:
        self._queue: deque[bytes] = deque()
        self._last_is_perishable = False
        self._wakeup: asyncio.Future[None] | None = None
        self.closed = False

    def put(self, data: bytes, perishable: bool = False) -> None:
        """Never waits. A perishable message gives way to the next, if that finds it unsent."""
        if self.closed:
            return
        if perishable and self._last_is_perishable and self._queue:
            self._queue.pop()
        self._queue.append(data)
        self._last_is_perishable = perishable
        self._wake()

    def close(self) -> None:
        """`drain` returns once what is queued has gone."""
        self.closed = True
        self._wake()

    async def drain(self, write: Callable[[bytes], Awaitable[None]]) -> None:
        loop = asyncio.get_running_loop()
        while self._queue or not self.closed:
            if self._queue:
                await write(self._queue.popleft())
            else:
                self._wakeup = loop.create_future()
                await self._wakeup

    def _wake(self) -> None:
        if self._wakeup is not None and not self._wakeup.done():
            self._wakeup.set_result(None)
