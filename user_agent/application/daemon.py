"""Threads that run an application's code, which may be native and may never return."""

import atexit
import contextlib
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

_Order = TypeVar("_Order")
_PATIENCE_S = 2.0


class Daemon(threading.Thread, Generic[_Order]):
    """Begins `work` at once, and hands it the orders that are put until `stop`."""

    def __init__(self, name: str, work: Callable[[Iterator[_Order]], None]) -> None:
        self._queue: queue.SimpleQueue[_Order | threading.Event | None] = queue.SimpleQueue()
        self._is_ending = False
        super().__init__(name=name, target=work, args=(self._orders(),), daemon=True)
        self.start()

    def put(self, order: _Order) -> None:
        self._queue.put(order)

    def stop(self) -> None:
        """After the order in hand, if that ever ends."""
        self._is_ending = True
        self._queue.put(None)

    def wait_until_idle(self, timeout_s: float) -> None:
        if self._is_ending:
            self.join(timeout_s)
        else:
            self._queue.put(reached := threading.Event())
            reached.wait(timeout_s)

    def _orders(self) -> Iterator[_Order]:
        while (order := self._queue.get()) is not None:
            if isinstance(order, threading.Event):
                order.set()
            else:
                yield order


@atexit.register
def _let_calls_return() -> None:
    """C++ code, such as ONNX Runtime's, aborts the process if it returns during the teardown."""
    until = time.monotonic() + _PATIENCE_S
    with contextlib.suppress(KeyboardInterrupt):
        for thread in threading.enumerate():
            if isinstance(thread, Daemon):
                thread.wait_until_idle(max(until - time.monotonic(), 0))
