"""Handlers that a test controls through files in the folder that the variable GATES names."""

import os
import time
from pathlib import Path

from whittle_edge import handler


def gate(name):
    return Path(os.environ["GATES"], name)


@handler("held", on_device=False)
class Held:
    """Cannot be set up while `broken` exists. A call leaves `begun`, and waits for `go`."""

    def __init__(self):
        if gate("broken").exists():
            raise RuntimeError("the accelerator has gone")

    def __call__(self, item):
        gate("begun").touch()
        give_up = time.monotonic() + 60
        while not gate("go").exists() and time.monotonic() < give_up:
            time.sleep(0.01)
        return item


def start(processes, gates, *flags):
    gates.mkdir()
    options = {"cwd": Path(__file__).parents[2], "env": os.environ | {"GATES": str(gates)}}
    return processes.server("--handlers", __name__, "--servers", 1, *flags, **options)


def lose_workers(server, gates):
    (gates / "broken").touch()
    for child in server.children():
        child.kill()
