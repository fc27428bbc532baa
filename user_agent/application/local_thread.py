"""The thread on which a device runs its own items."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from user_agent.application.daemon import Daemon
from whittle_common.base.errors import InputError
from whittle_common.work.batches import BatchResult, Job
from whittle_common.work.handler_set import HandlerSet

Done = Callable[[BatchResult, BaseException | None], None]


class LocalThread:
    """A daemon, so that a handler that never returns does not keep the process from exiting."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self.ready: asyncio.Future[InputError | None] = self._loop.create_future()
        """Done once the handlers are set up: with the error, if one could not be."""
        self._daemon = Daemon("whittle-edge-local", self._work)

    def run(self, job: Job, results: list[bytes], done: Done) -> None:
        self._daemon.put((job, results, done))

    def stop(self) -> None:
        """After the job in hand, if that ever ends."""
        self._daemon.stop()

    def _work(self, orders: Iterator[tuple[Job, list[bytes], Done]]) -> None:
        handlers, fault = HandlerSet(on_device=True), None
        try:
            handlers.build_all()
        except InputError as error:
            fault = error
        self._tell(self.ready.set_result, fault)
        for job, results, done in orders:
            self._tell(done, *handlers.run(job, results))

    def _tell(self, callback: Callable[..., object], *arguments: Any) -> None:
        # The loop may have been closed meanwhile.
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback, *arguments)
