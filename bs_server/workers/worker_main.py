"""What a worker process does: build the handlers, then run one batch after another."""

import contextlib
import errno
import os
import socket
import sys
import traceback

from bs_server.workers import pipe
from bs_server.workers.loading import load
from whittle_common.base.errors import InputError
from whittle_common.program.heap import reuse_large_buffers
from whittle_common.program.spawning import Parent
from whittle_common.work.batches import Job

_EXHAUSTED = (errno.ENOMEM, errno.EMFILE)


def main(parent: Parent) -> None:
    line = socket.socket(fileno=parent.receive())
    # A handler's own children must not hold the socket open, or this one's death goes unnoticed.
    line.set_inheritable(False)
    os.register_at_fork(
        after_in_child=lambda: socket.close(line.detach()) if line.fileno() > 0 else None
    )
    reuse_large_buffers()
    try:
        with contextlib.suppress(EOFError, ConnectionError):
            _serve(parent, line)
    except BaseException:
        traceback.print_exc()
    finally:
        # An orderly exit would wait for a handler's threads.
        os._exit(1)


def _serve(parent: Parent, line: socket.socket) -> None:
    incoming = line.makefile("rb")

    def send(head: object, contents: list[bytes] | None = None) -> None:
        # What a handler printed would be lost with the process, which is only ever killed.
        try:  # noqa: SIM105
            sys.stdout.flush()
        except Exception:
            pass
        first, rest = pipe.pieces(head, contents or [])
        line.sendall(first)
        for piece in rest or ():
            line.sendall(piece)

    spec, _ = pipe.read(incoming)
    parent.hold_lifeline()
    try:
        handlers, loaded = load(spec, announce=send)
    except InputError as error:
        return send(InputError(str(error)))
    send(loaded)
    while True:
        (handler, *terms), items = pipe.read(incoming)
        result, raised = handlers.run(Job(handler, items, *terms))
        if isinstance(raised, MemoryError) or (
            isinstance(raised, OSError) and raised.errno in _EXHAUSTED
        ):
            # After a leak this worker would fail every call, at once, and so be given them all.
            return send(MemoryError(result.error))
        send((result.busy_s, result.error), result.results)
        del items, result, raised
