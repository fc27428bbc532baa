"""What a networked process needs of its system: a loop, timers, signals and open files."""

import asyncio
import gc
import logging
import math
import signal
import sys
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from whittle_common.base.errors import InputError
from whittle_common.program.heap import rare_collections
from whittle_common.program.logs import LimitedLog

_faults = LimitedLog(logging.getLogger("whittle_edge"))

_Result = TypeVar("_Result")
_SPARE_FILES = 100
_AFTER_FAULT_S = 1.0
_LEAST_REST, _MOST_REST, _LONGEST_REST_S = 0.25, 4.0, 0.25
"""An alarm's rest, as a multiple of its ring's time. It doubles with each ring that it holds up."""


def run_loop(main: Coroutine[Any, Any, _Result]) -> _Result:
    """Run a process's one event loop, on uvloop where there is one."""
    try:
        from uvloop import new_event_loop
    except ImportError:
        new_event_loop = asyncio.new_event_loop  # type: ignore[assignment]
    gc.freeze()
    with rare_collections(), asyncio.Runner(loop_factory=new_event_loop) as runner:
        return runner.run(main)


class Alarm:
    """One timer on the running loop, for a core that says when it next needs the time.

    It rests after each ring. A core whose slot takes longer than its pace would otherwise be rung
    without a pause, and gRPC would never deliver the messages that tell it so.
    A ring that raises is logged and repeated, since it may not have got to setting the next.
    """

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring = ring
        self._loop = asyncio.get_running_loop()
        self._at = math.inf
        self._rest, self._rested_at = _LEAST_REST, -math.inf
        self._timer: asyncio.Handle | None = None

    def set(self, at: float) -> None:
        """Ring at this time of `time.monotonic`, instead of any set before; never if infinite."""
        if at == self._at:
            return
        if self._timer is not None:
            self._timer.cancel()
        self._at, self._timer = at, None
        wait_s = self._after_rest(at) - time.monotonic()
        if wait_s <= 0:
            self._timer = self._loop.call_soon(self._fire)
        elif at < math.inf:
            # uvloop rounds to the nearest millisecond.
            self._timer = self._loop.call_later(wait_s + 0.0005, self._fire)

    def set_by(self, at: float) -> None:
        """Ring no later than this: cheaper, for a caller to whom an early ring is harmless."""
        if at < self._at:
            self.set(at)

    def _fire(self) -> None:
        at, self._at = self._at, math.inf
        # A loop's own clock may be coarser, or behind. A core that is rung early does nothing.
        if (began := time.monotonic()) < self._after_rest(at):
            self.set(at)
            return
        try:
            self._ring()
        except Exception as error:
            _faults.error(type(error).__name__, "a timer failed, and will be tried again")
            self.set_by(time.monotonic() + _AFTER_FAULT_S)
        ended = time.monotonic()
        held_up = self._after_rest(at) > at
        self._rest = min(2 * self._rest, _MOST_REST) if held_up else _LEAST_REST
        self._rested_at = ended + min(self._rest * (ended - began), _LONGEST_REST_S)

    def _after_rest(self, at: float) -> float:
        """Minus infinity waits for no rest: a core has had all its messages, or has new work."""
        return at if at == -math.inf else max(at, self._rested_at)


class TurnClock:
    """The time, read once in each turn of the running loop.

    A core whose slot takes longer than its pace would otherwise find a new slot due at each of a
    thousand messages that came together, and take many seconds to reach the last.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._now: float | None = None

    def now(self) -> float:
        if self._now is None:
            self._now = time.monotonic()
            self._loop.call_soon(setattr, self, "_now", None)
        return self._now


class Tasks(set["asyncio.Task[Any]"]):
    """The background tasks that have not ended. One that raises is logged, at once."""

    def start(self, work: Coroutine[Any, Any, _Result]) -> "asyncio.Task[_Result]":
        task = asyncio.create_task(work)
        self.add(task)
        task.add_done_callback(self._ended)
        return task

    def _ended(self, task: "asyncio.Task[Any]") -> None:
        self.discard(task)
        try:
            if not task.cancelled():
                task.result()
        except Exception as error:
            _faults.error(type(error).__name__, "a background task failed")


def on_termination(stop: Callable[[], None]) -> None:
    """Call `stop` in the running loop on SIGTERM or Ctrl-C."""
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        if sys.platform == "win32":
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))
        else:
            loop.add_signal_handler(number, stop)


class Hangups:
    """Keeps SIGHUP from ending the process. One that comes early is passed on later."""

    def __init__(self) -> None:
        self._pending = False
        if sys.platform != "win32":
            signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_pending", True))

    def pass_to(self, action: Callable[[], None]) -> None:
        if sys.platform != "win32":
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, action)
        if self._pending:
            action()


def exit_quietly_on_termination() -> None:
    """For the time before a loop runs, when there is nothing to wind down."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))


def allow_connections(connections: int) -> int:
    """Raise the limit on open files as far as it goes. Returns how many connections fit."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # macOS reports no hard limit, yet refuses a soft one past its own.
    for wanted in (2**20 if hard == resource.RLIM_INFINITY else hard, 10_240):
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
        except (ValueError, OSError):
            continue
        soft = max(soft, wanted)
        break
    if soft < connections + _SPARE_FILES:
        raise InputError(
            f"{connections:,} connections need {connections + _SPARE_FILES:,} open files, but the "
            f"limit is {soft:,}; raise `ulimit -Hn`, or pack users with --per-stream"
        )
    return soft - _SPARE_FILES
