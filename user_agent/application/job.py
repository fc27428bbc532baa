"""Several submissions under one deadline, as an application sees them."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, Self

from user_agent.application.blocking import wait_for
from user_agent.application.items import Encoded, encoded
from user_agent.application.outcomes import Outcome
from user_agent.application.stages import Stages
from whittle_common.base.errors import InputError

Submit = Callable[[str, Encoded, float, Stages], Coroutine[Any, Any, Outcome]]


class StagedJob:
    """What `agent.job` returns. Open it with `async with`, or with `with` for `submit_blocking`."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, begin: Callable[[], Stages], submit: Submit
    ) -> None:
        self._loop, self._begin, self._submit = loop, begin, submit
        self._stages: Stages | None = None

    def __enter__(self) -> Self:
        if self._stages is not None:
            raise InputError("this job is open already")
        self._stages = self._begin()
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        stages, self._stages = self._open(), None
        if kind is None and not self._loop.is_closed():
            self._loop.call_soon_threadsafe(stages.close)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, kind: object, *_: object) -> None:
        self.__exit__(kind)

    @property
    def time_left_s(self) -> float:
        """Until the job's deadline; 0 once it has passed."""
        return max(self._open().deadline - time.monotonic(), 0.0)

    async def submit(self, name: str, items: Iterable[Any]) -> Outcome:
        """One stage, as `Agent.submit`. Past the job's deadline it comes back unfinished."""
        stages, began = self._open(), time.monotonic()
        return await self._submit(name, encoded(items), began, stages)

    def submit_blocking(self, name: str, items: Iterable[Any]) -> Outcome:
        """`submit`, for any thread but that of the agent's own event loop."""
        stages, began = self._open(), time.monotonic()
        return wait_for(self._submit(name, encoded(items), began, stages), self._loop)

    def _open(self) -> Stages:
        if self._stages is None:
            raise InputError("this job is not open: use it inside `async with` or `with`")
        return self._stages
