"""Child processes that run one job each, and tell their parent how it goes."""

import contextlib
import os
import queue
import signal
import subprocess
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from whittle_common.base.errors import RunError, WhittleEdgeError
from whittle_common.program.spawning import PIPE_ERRORS, Parent, receive, send, spawn


class Tell:
    """A job's line to its parent. Calling it sends an event: a kind and a value."""

    def __init__(self, parent: Parent) -> None:
        self._parent = parent

    def __call__(self, kind: str, value: Any) -> None:
        self._parent.send((kind, value))

    def hear(self) -> Any:
        """Waits for what the parent gives to `Children.answer`."""
        return self._parent.receive()


@dataclass(frozen=True)
class Event:
    child: int
    kind: str
    """What the job told, or "done" with what it returned."""
    value: Any


class Children:
    def __init__(self) -> None:
        self._processes: list[subprocess.Popen[bytes]] = []
        self._listeners: list[threading.Thread] = []
        self._events: queue.SimpleQueue[Event | WhittleEdgeError] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
        for process in self._processes:
            process.wait()
        for listener in self._listeners:
            listener.join(timeout=1)

    def start(self, role: str, label: str, job: Callable[..., Any], *arguments: Any) -> int:
        """Run `job(tell, *arguments)`. `role` shows in process listings, `label` in errors."""
        process = spawn(role, _run_job)
        child = len(self._processes)
        self._processes.append(process)
        orders = (job, arguments)
        listener = threading.Thread(target=self._talk, args=(child, label, orders), daemon=True)
        listener.start()
        self._listeners.append(listener)
        return child

    def answer(self, child: int, value: Any) -> None:
        """Only to a child that has told something. If it has died, `next_event` says so."""
        with contextlib.suppress(OSError, ValueError):
            send(self._processes[child].stdin, value)

    def next_event(self, timeout_s: float, waiting_for: str) -> Event:
        """Raises what a job raised, or a RunError if a child died or all stay silent."""
        try:
            event = self._events.get(timeout=timeout_s)
        except queue.Empty:
            raise RunError(f"gave up waiting for {waiting_for} after {timeout_s:g} s") from None
        if isinstance(event, WhittleEdgeError):
            raise event
        return event

    def _talk(self, child: int, label: str, orders: object) -> None:
        process = self._processes[child]
        assert process.stdin is not None and process.stdout is not None
        with contextlib.suppress(OSError), process.stdin, process.stdout:
            with contextlib.suppress(*PIPE_ERRORS):
                send(process.stdin, orders)
                while True:
                    kind, value = receive(process.stdout)
                    self._events.put(value if kind == "failed" else Event(child, kind, value))
                    if kind in ("done", "failed"):
                        return
            status = process.wait()
            how = f"exit status {status}" if status >= 0 else signal.strsignal(-status)
            self._events.put(RunError(f"{label} (process {process.pid}) died: {how}"))


def _run_job(parent: Parent) -> None:
    """A child's main function."""
    job, arguments = parent.receive()
    try:
        parent.send(("done", job(Tell(parent), *arguments)))
    except WhittleEdgeError as error:
        parent.send(("failed", error))
    os._exit(0)
