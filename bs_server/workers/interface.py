"""What the station needs of its edge workers, wherever they run."""

import asyncio
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from whittle_common.work.batches import BatchResult, Job, Loss
from whittle_common.work.handlers import Handler

Done = Callable[[BatchResult | Loss], None]


class Workers(Protocol):
    """A pool of at most M workers, each of which runs one batch at a time."""

    ready: int
    """How many have built their handlers and are alive, whether idle or at work. At most M."""
    replaced: int
    """How many have been replaced, after a crash or a time-out."""
    reload_failed: bool
    """The last attempt at a new version did not load, and the old one still serves."""
    on_change: Callable[[], None]
    """Called on the loop soon after `ready` or the handlers have changed."""

    async def start(self) -> None:
        """Returns once workers can take batches. Raises InputError or RunError if none will."""

    def run(self, job: Job, done: Done) -> None:
        """Only while fewer than `ready` batches are running.

        `done` is called once, later, on the loop, when the batch has stopped using a server.
        `ready` is up to date by then.
        """

    def resize(self, servers: int) -> None:
        """Change M. Running batches finish. Raises InputError, changing nothing, if too many."""

    def reload(self) -> None:
        """Begin to replace, one by one, the workers whose files have changed. No batch is lost."""

    def versions(self) -> Counter[tuple[str, str]]:
        """How many workers serve each handler and version."""

    async def stop(self) -> None: ...


class WorkerLost(Exception):
    """A worker has ended. `loss` is what its batch is told, and `how` what the log is."""

    def __init__(self, loss: Loss, how: str) -> None:
        super().__init__(loss, how)
        self.loss, self.how = loss, how

    def __str__(self) -> str:
        return self.how


class Worker(Protocol):
    """One worker that has been set up, as its pool sees it."""

    handlers: dict[str, Handler]
    on_result: Callable[[BatchResult], None]
    lost: asyncio.Future[WorkerLost]

    def begin(self, job: Job, budget_s: float) -> None:
        """`budget_s` stands in for the job's own."""

    async def has_changed(self) -> bool:
        """Whether its files are no longer those that it loaded."""

    async def has_room_for_twin(self) -> bool:
        """Whether its machine has ample memory for another like it."""
