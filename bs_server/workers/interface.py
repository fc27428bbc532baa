"""What the station needs of its edge workers, wherever they run."""

from collections.abc import Callable
from typing import Protocol

from whittle_common.work.batches import BatchResult, Job, Loss

Done = Callable[[BatchResult | Loss], None]


class Workers(Protocol):
    ready: int
    """How many have built their handlers and are alive, whether idle or at work. At most M."""
    replaced: int
    """How many have been replaced, after a crash or a time-out."""
    on_change: Callable[[], None]
    """Called on the loop when `ready` changes other than with a call of `done`."""

    async def start(self) -> None:
        """Returns once workers can take batches. Raises InputError or RunError if none will."""

    def run(self, job: Job, done: Done) -> None:
        """Only while fewer than `ready` batches are running.

        `done` is called once, later, on the loop, when the batch has stopped using a server.
        `ready` is up to date by then.
        """

    def resize(self, servers: int) -> None:
        """Change M. Running batches finish. Raises InputError, changing nothing, if too many."""

    async def stop(self) -> None: ...
