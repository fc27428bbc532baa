"""The event loop behind the blocking forms of Agent, and what a fork does to gRPC."""

import asyncio
import functools
import os
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from whittle_common.base.errors import InputError

_Result = TypeVar("_Result")
_starting = threading.Lock()


@functools.cache
def _first_user() -> int:
    return os.getpid()


def refuse_if_forked() -> None:
    """A forked child has gRPC's state without its threads, and would wait for them for ever."""
    if _first_user() != os.getpid():
        raise InputError(
            "this process was forked from one that had opened an Agent, and gRPC does not survive "
            'that; start it with multiprocessing.get_context("spawn"), or fork before opening one'
        )


@functools.cache
def _started_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="whittle-edge", daemon=True).start()
    return loop


def background_loop() -> asyncio.AbstractEventLoop:
    """All blocking agents share one loop, since gRPC is unhappy with several."""
    refuse_if_forked()
    with _starting:
        return _started_loop()


def wait_for(work: Coroutine[Any, Any, _Result], loop: asyncio.AbstractEventLoop) -> _Result:
    if asyncio._get_running_loop() is loop:
        work.close()
        raise InputError("this would block the agent's own event loop; use `await agent.submit`")
    future = asyncio.run_coroutine_threadsafe(work, loop)
    try:
        return future.result()
    finally:
        future.cancel()
