"""Child processes that run one job each, and never outlive their parent.

They are started afresh, since forking after gRPC has started can hang. Unlike multiprocessing's
spawn, this never imports the caller's main module, so scripts need no guard and notebooks work.
The pickles here pass only through pipes between a process and its own children.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from common.errors import RunError, WhittleEdgeError

Tell = Callable[[str, Any], None]
"""How a job sends its parent an event: a kind and a value."""

_BOOT = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve_parent; serve_parent()"
)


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
        quiet = {"GRPC_VERBOSITY": "NONE", "OPENBLAS_NUM_THREADS": "1"}
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOT, role],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=quiet | os.environ,
            # Ctrl-C is for the parent alone, which then ends its children.
            start_new_session=True,
        )
        child = len(self._processes)
        self._processes.append(process)
        orders = pickle.dumps(sys.path) + pickle.dumps((job, arguments))
        listener = threading.Thread(target=self._talk, args=(child, label, orders), daemon=True)
        listener.start()
        self._listeners.append(listener)
        return child

    def next_event(self, timeout_s: float, waiting_for: str) -> Event:
        """Raises what a job raised, or a RunError if a child died or all stay silent."""
        try:
            event = self._events.get(timeout=timeout_s)
        except queue.Empty:
            raise RunError(f"gave up waiting for {waiting_for} after {timeout_s:g} s") from None
        if isinstance(event, WhittleEdgeError):
            raise event
        return event

    def _talk(self, child: int, label: str, orders: bytes) -> None:
        process = self._processes[child]
        assert process.stdin is not None and process.stdout is not None
        with contextlib.suppress(OSError), process.stdin, process.stdout:
            with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
                process.stdin.write(orders)
                process.stdin.flush()
                while True:
                    kind, value = pickle.load(process.stdout)
                    self._events.put(value if kind == "failed" else Event(child, kind, value))
                    if kind in ("done", "failed"):
                        return
            status = process.wait()
            how = f"exit status {status}" if status >= 0 else signal.strsignal(-status)
            self._events.put(RunError(f"{label} (process {process.pid}) died: {how}"))


def serve_parent() -> None:
    """A child's main function."""
    job, arguments = pickle.load(sys.stdin.buffer)
    pipe = os.fdopen(os.dup(1), "wb")
    # Whatever a plug-in prints must not land in the pipe.
    os.dup2(2, 1)

    def leave_with_parent() -> None:
        while os.read(0, 1):
            pass
        os._exit(1)

    def tell(kind: str, value: Any) -> None:
        sys.stdout.flush()
        with contextlib.suppress(BrokenPipeError):
            pickle.dump((kind, value), pipe)
            pipe.flush()

    threading.Thread(target=leave_with_parent, daemon=True).start()
    try:
        tell("done", job(tell, *arguments))
    except WhittleEdgeError as error:
        tell("failed", error)
    os._exit(0)
