"""A stream of frames through an agent: one outcome each, in order, with few in flight."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    Callable,
    Coroutine,
    Iterable,
    Iterator,
    Sized,
)
from concurrent.futures import Future
from typing import Any

from user_agent.application.submissions import Outcome
from whittle_common.base.errors import HandlerError, InputError

Frames = Iterable[Any] | AsyncIterable[Any]
_END: Any = object()


async def outcomes(
    frames: Frames,
    submit: Callable[[Any], Coroutine[Any, Any, Outcome]],
    in_flight: int,
    skip: bool,
) -> AsyncGenerator[Outcome]:
    """A frame is in flight from when it is read until its outcome has been taken."""
    room = asyncio.Semaphore(in_flight)
    order: asyncio.Queue[asyncio.Task[Outcome] | None] = asyncio.Queue()
    flying: set[asyncio.Task[Outcome]] = set()

    async def submit_numbered(frame: Any, number: int) -> Outcome:
        """Each frame is item 0 of a submission, which would tell the caller nothing."""
        try:
            return await submit(frame)
        except (HandlerError, InputError) as error:
            text = str(error).replace("item 0 ", f"frame {number} ", 1)
            if isinstance(error, HandlerError):
                raise HandlerError(text, number, error.results) from error.__cause__
            raise InputError(text) from error.__cause__

    async def feed() -> None:
        number = -1
        try:
            async with contextlib.aclosing(_read(frames)) as source:
                async for frame in source:
                    number += 1
                    if room.locked():
                        order.put_nowait(None)
                        continue
                    await room.acquire()
                    flying.add(task := asyncio.create_task(submit_numbered(frame, number)))
                    order.put_nowait(task)
                    # A frame is read only once it can be sent, so that it does not go stale here.
                    if not skip:
                        await room.acquire()
                        room.release()
                    await asyncio.sleep(0)
        finally:
            order.put_nowait(_END)

    feeder = asyncio.create_task(feed())
    try:
        while (task := await order.get()) is not _END:
            if task is None:
                yield Outcome([None], False, 0, [None])
                continue
            outcome = await task
            flying.remove(task)
            room.release()
            yield outcome
        await feeder
    finally:
        for unwanted in (feeder, *flying):
            unwanted.cancel()
        await asyncio.gather(feeder, *flying, return_exceptions=True)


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
        asked: queue.SimpleQueue[Future[Any] | None] = queue.SimpleQueue()
        threading.Thread(target=_fetch, args=(iter(frames), asked), daemon=True).start()
        try:
            while True:
                answer: Future[Any] = Future()
                asked.put(answer)
                if (frame := await asyncio.wrap_future(answer)) is _END:
                    return
                yield frame
        finally:
            asked.put(None)


def _fetch(frames: Iterator[Any], asked: "queue.SimpleQueue[Future[Any] | None]") -> None:
    while (answer := asked.get()) is not None and answer.set_running_or_notify_cancel():
        try:
            answer.set_result(next(frames, _END))
        except BaseException as error:
            answer.set_exception(error)
