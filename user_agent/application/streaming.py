"""A stream of frames through an agent: one outcome each, in order, with few in flight."""

import asyncio
import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Sized,
)
from concurrent.futures import Future
from typing import Any, Literal

from user_agent.application.daemon import Daemon
from user_agent.application.items import Encoded, encoded
from user_agent.application.outcomes import Outcome
from whittle_common.base.errors import HandlerError, InputError

Frames = Iterable[Any] | AsyncIterable[Any]
WhenFull = Literal["wait", "skip", "newest"]

_END: Any = object()
_BEHIND_S = 0.02
"""A consumer that leaves a result for so long is behind."""


@dataclasses.dataclass(eq=False, slots=True)
class _Frame:
    number: int
    read_at: float
    item: Encoded | None = None
    task: "asyncio.Task[Outcome] | None" = None
    ended_at: float = math.inf


class FrameStream:
    """A frame is in flight from when it is submitted until its outcome is taken, or dropped.

    `submit` takes an item and the time of its reading. `note` hears of each outcome.
    """

    def __init__(
        self,
        submit: Callable[[Encoded, float], Awaitable[Outcome]],
        note: Callable[[Outcome], None],
        deadline_s: float,
        in_flight: int,
        when_full: WhenFull,
    ) -> None:
        self._submit, self._note, self._deadline_s = submit, note, deadline_s
        self._in_flight, self._when_full = in_flight, when_full
        self._order: asyncio.Queue[_Frame] = asyncio.Queue()
        self._flying: list[_Frame] = []
        self._held: _Frame | None = None
        """The newest frame, while all those in flight are unfinished."""
        self._awaited: _Frame | None = None
        self._has_room = asyncio.Event()

    async def outcomes(self, frames: Frames) -> AsyncGenerator[Outcome]:
        feeder = asyncio.create_task(self._feed(frames))
        try:
            while (frame := await self._order.get()) is not _END:
                if self._is_overtaken(frame):
                    self._drop(frame)
                if frame.task is None:
                    yield _dropped()
                    continue
                self._awaited = frame
                outcome = await frame.task
                self._land(frame)
                yield self._handed_over(outcome, frame)
            await feeder
        finally:
            tasks = [feeder, *(frame.task for frame in self._flying if frame.task)]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _feed(self, frames: Frames) -> None:
        number = -1
        try:
            async with contextlib.aclosing(_read(frames)) as source:
                async for value in source:
                    number += 1
                    self._take(_Frame(number, time.monotonic()), value)
                    # A frame is read only once it can be sent, so that it does not go stale here.
                    while self._when_full == "wait" and len(self._flying) >= self._in_flight:
                        self._has_room.clear()
                        await self._has_room.wait()
                    await asyncio.sleep(0)
        finally:
            self._order.put_nowait(_END)

    def _take(self, frame: _Frame, value: Any) -> None:
        is_full = len(self._flying) >= self._in_flight
        if is_full and self._when_full == "skip":
            self._drop(frame)
        else:
            with _naming(frame.number):
                frame.item = encoded([value])
            if self._held is not None:
                self._drop(self._held)
            self._held = frame
            # Dropping what is nearly done would let nothing finish.
            done = (f for f in self._flying if f.ended_at < math.inf and f is not self._awaited)
            if is_full and (oldest := next(done, None)):
                self._drop(oldest)
            self._launch()
        self._order.put_nowait(frame)

    def _launch(self) -> None:
        if (frame := self._held) is not None and len(self._flying) < self._in_flight:
            frame.task, self._held = asyncio.create_task(self._run(frame)), None
            self._flying.append(frame)

    async def _run(self, frame: _Frame) -> Outcome:
        item, frame.item = frame.item, None
        assert item is not None
        with _naming(frame.number):
            outcome = await self._submit(item, frame.read_at)
        frame.ended_at = time.monotonic()
        if self._when_full == "wait":
            self._note(outcome)
        return outcome

    def _land(self, frame: _Frame) -> None:
        self._flying.remove(frame)
        self._has_room.set()
        self._launch()

    def _drop(self, frame: _Frame) -> None:
        if frame.task is not None:
            self._land(frame)
        frame.item = frame.task = None
        self._note(_dropped())

    def _is_overtaken(self, frame: _Frame) -> bool:
        if self._when_full != "newest" or frame.task is None:
            return False
        is_behind = time.monotonic() > frame.ended_at + _BEHIND_S
        return is_behind and any(newer.ended_at < math.inf for newer in self._flying[1:])

    def _handed_over(self, outcome: Outcome, frame: _Frame) -> Outcome:
        """A live camera's result is on time only if its consumer gets it in time."""
        now, is_live = time.monotonic(), self._when_full != "wait"
        if outcome.on_time and now - frame.read_at > self._deadline_s:
            timings = outcome.timings.cut_to(now - frame.read_at)
            outcome = dataclasses.replace(
                outcome, on_time=not is_live, cause="stale", timings=timings
            )
        if is_live:
            self._note(outcome)
        return outcome


def _dropped() -> Outcome:
    return Outcome([None], False, 0, sources=[None], cause="dropped", versions=[None])


@contextlib.contextmanager
def _naming(number: int) -> Iterator[None]:
    """Each frame is item 0 of a submission, which would tell the caller nothing."""
    try:
        yield
    except (HandlerError, InputError) as error:
        text = str(error).replace("item 0 ", f"frame {number} ", 1)
        if isinstance(error, HandlerError):
            raise HandlerError(text, number, error.results) from error.__cause__
        raise InputError(text) from error.__cause__


async def _read(frames: Frames) -> AsyncGenerator[Any]:
    if isinstance(frames, AsyncIterable):
        async for frame in frames:
            yield frame
    elif isinstance(frames, Sized):
        for frame in frames:
            yield frame
    else:
        # A camera's read blocks, and the agent's loop must not. One daemon thread does all the
        # reading: many sources are bound to a thread, and one may never return.
        reader = Daemon("whittle-edge-frames", functools.partial(_fetch, iter(frames)))
        try:
            while True:
                answer: Future[Any] = Future()
                reader.put(answer)
                if (frame := await asyncio.wrap_future(answer)) is _END:
                    return
                yield frame
        finally:
            reader.stop()


def _fetch(frames: Iterator[Any], asked: Iterator[Future[Any]]) -> None:
    for answer in asked:
        if not answer.set_running_or_notify_cancel():
            return
        try:
            answer.set_result(next(frames, _END))
        except BaseException as error:
            answer.set_exception(error)
