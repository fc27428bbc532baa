"""What a worker process does: build the handlers, then run one batch after another."""

import contextlib
import os
import socket
import sys

from bs_server.workers import pipe
from whittle_common.base.errors import InputError
from whittle_common.program.heap import reuse_large_buffers
from whittle_common.program.spawning import Parent
from whittle_common.work.batches import Job
from whittle_common.work.handler_set import HandlerSet
from whittle_common.work.handlers import load_handlers


def main(parent: Parent) -> None:
    line = socket.socket(fileno=parent.receive())
    # A handler's own children must not hold the socket open, or this one's death goes unnoticed.
    line.set_inheritable(False)
    os.register_at_fork(
        after_in_child=lambda: socket.close(line.detach()) if line.fileno() > 0 else None
    )
    incoming = line.makefile("rb")
    reuse_large_buffers()

    def send(head: object, contents: list[bytes] | None = None) -> None:
        # What a handler printed would be lost with the process, which is only ever killed.
        with contextlib.suppress(Exception):
            sys.stdout.flush()
        for piece in pipe.pieces(head, contents or []):
            line.sendall(piece)

    with contextlib.suppress(EOFError, ConnectionError):
        module, _ = pipe.read(incoming)
        parent.hold_lifeline()
        toolbox = HandlerSet()
        try:
            load_handlers(module)
            toolbox.build_all(lambda name: send(f"setting up the handler {name!r}"))
        except InputError as error:
            send(InputError(str(error)))
            return
        send(None)
        while True:
            (handler, *terms), items = pipe.read(incoming)
            result = toolbox.run(Job(handler, items, *terms))[0]
            send((result.busy_s, result.error), result.results)
            del items, result
