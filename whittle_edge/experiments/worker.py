"""A process of the pool: takes cases on standard input, and answers on standard output."""

import os
import pickle
import queue
import sys
import threading
import traceback
from typing import Any, BinaryIO


def main() -> None:
    # The pipes move aside, so that a plug-in that prints or reads cannot garble them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    from common.errors import RunError, WhittleEdgeError
    from whittle_edge.experiments.cases import run_case

    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    inputs: Any = None
    while True:
        case, new_inputs = inbox.get()
        inputs = new_inputs or inputs
        reply: Any
        try:
            reply = run_case(case, inputs)
        except WhittleEdgeError as error:
            reply = error
        except Exception as error:
            reply = RunError(f"{case} failed: {traceback.format_exception_only(error)[-1].strip()}")
        sys.stdout.flush()
        try:
            pickle.dump(reply, replies)
            replies.flush()
        except OSError:
            os._exit(0)


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[Any]") -> None:
    """However the parent ends, its pipe closes, and that ends this process even in mid-case."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os._exit(0)


if __name__ == "__main__":
    main()
