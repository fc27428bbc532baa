"""Fresh Python processes that trade objects with their parent, and never outlive it.

Forking after gRPC has started can hang. Multiprocessing's spawn imports the caller's script again,
which fails without a main guard, and its workers outlive a killed parent. The pickles here pass
only through pipes between a process and its own children.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from typing import IO, Any

PIPE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)
"""What `send` and `receive` raise if the other end has died."""


def spawn(
    role: str,
    main: Callable[["Parent"], None],
    pass_fds: tuple[int, ...] = (),
    environment: Mapping[str, str] = os.environ,
) -> "subprocess.Popen[bytes]":
    """Run a module-level function in a new process. `role` shows in process listings."""
    boot = (
        "import os, sys; sys.path[:] = os.environ.pop('_PARENT_PATH').split(os.pathsep); "
        f"from {__name__} import Parent; parent = Parent(); "
        f"from {main.__module__} import {main.__name__} as main; main(parent)"
    )
    quiet = {"GRPC_VERBOSITY": "NONE", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", boot, role],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        pass_fds=pass_fds,
        env={**quiet, **environment, "_PARENT_PATH": os.pathsep.join(map(os.fspath, sys.path))},
        # Ctrl-C is for the parent alone, which then ends its children without noise.
        start_new_session=True,
    )


def send(pipe: IO[bytes] | None, message: object) -> None:
    assert pipe is not None
    pickle.dump(message, pipe)
    pipe.flush()


def receive(pipe: IO[bytes] | None) -> Any:
    assert pipe is not None
    return pickle.load(pipe)


class Parent:
    """A child's ends of the pipes."""

    def __init__(self) -> None:
        # The pipes move aside, so that a plug-in that prints or reads cannot garble them.
        self._requests, self._replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._listener = threading.Thread(target=self._listen, daemon=True)

    def receive(self) -> Any:
        # Unpickling imports modules, which must not race the main thread's own imports.
        if self._listener.ident is None:
            self._listener.start()
        return self._inbox.get()

    def send(self, message: object) -> None:
        sys.stdout.flush()
        try:
            send(self._replies, message)
        except OSError:
            os._exit(0)

    def hold_lifeline(self) -> None:
        """Have Linux kill this process and its children when the parent's pipe next stirs.

        Listening needs the interpreter's lock, which code stuck in an extension never gives up.
        The parent must have finished its last `send`.
        """
        if sys.platform == "linux":
            import fcntl

            fcntl.fcntl(self._requests, fcntl.F_SETOWN, -os.getpid())
            fcntl.fcntl(self._requests, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(self._requests, fcntl.F_SETFL, os.O_ASYNC)

    def _listen(self) -> None:
        """However the parent ends, its pipe closes, and that ends this process even in mid-job."""
        try:
            while True:
                self._inbox.put(receive(self._requests))
        finally:
            os._exit(0)
