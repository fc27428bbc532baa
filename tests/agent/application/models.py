"""Handlers for the tests of the application's API."""

import os
import threading
import time
import zlib

import numpy as np

from whittle_edge import handler

IS_DEVICE = False
let_go = threading.Event()


@handler("mirror", on_device=False)
def mirror(item):
    return item


@handler("checksum")
def checksum(item):
    """The device would take a minute, unless it is let go."""
    if IS_DEVICE:
        let_go.wait(60)
    return zlib.crc32(item)


@handler("norms", batch=8)
class Norms:
    built = 0

    def __init__(self):
        Norms.built += 1

    def __call__(self, rows):
        time.sleep(0.02 * len(rows) * IS_DEVICE)
        facts = {"batch": len(rows), "built": Norms.built, "process": os.getpid()}
        return [{"norm": float(np.linalg.norm(row)), **facts} for row in rows]


@handler("classify", on_device=lambda text: f"small {text}")
def classify(text):
    return f"large {text}"


@handler("nap", on_device=False)
def nap(seconds):
    time.sleep(seconds)
    if seconds == 0.013:
        raise ValueError("unlucky")
    return seconds
