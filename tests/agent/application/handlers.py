"""Handlers for the offloading tests. They are slow in the process that calls `be_the_device`."""

import hashlib
import os
import time
from pathlib import Path

from whittle_edge import handler

_on_device = False


def be_the_device():
    global _on_device
    _on_device = True


def expected(item):
    return hashlib.sha256(item).digest() + item[::-1]


@handler("digest")
def digest(item):
    time.sleep(0.04 if _on_device else 0.002)
    return expected(item)


@handler("stuck")
def stuck(item):
    """At the edge: leave our process id in the folder that the item names, and wait for `go`."""
    if not _on_device:
        folder = Path(item.decode().partition("#")[0])
        (folder / f"{os.getpid()}.pid").touch()
        give_up = time.monotonic() + 100
        while not (folder / "go").exists() and time.monotonic() < give_up:
            time.sleep(0.02)
    return digest(item)


@handler("picky")
def picky(item):
    if item == b"bad":
        raise ValueError("not this one")
    return digest(item)


@handler("bulky")
def bulky(item):
    return digest(item) * (1_000_000 if item == b"big" else 1)
