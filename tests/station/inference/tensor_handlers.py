"""Handlers for the tests of the Open Inference Protocol."""

import os
import time
from pathlib import Path

import numpy as np

from whittle_edge import handler

RESULTS = {
    "array": np.arange(6, dtype=">i2").reshape(2, 3).T,
    "plain": {"label": "Straße", "score": 0.5, "boxes": [[1, 2], [3, 4]], "none": []},
    "zeros": {"raw": [b"a\0", b"\xff"]},
    "infinite": {"logit": np.array([-np.inf], "f4")},
    "ragged": {"boxes": [[1], [2, 3]]},
    "mixed": {"pair": ["cat", 1]},
    "nothing": None,
}


@handler("echo")
def echo(item):
    return item


@handler("result")
def result(item):
    return RESULTS[item["kind"][0].decode()]


@handler("wait")
def wait(item):
    """Says that it has begun, and goes on until the file is removed."""
    (flag := Path(os.fsdecode(item["path"][0]))).touch()
    give_up = time.monotonic() + 25
    while flag.exists() and time.monotonic() < give_up:
        time.sleep(0.01)
    return item


@handler("together", batch=8, on_device=False)
def together(items):
    """A call has a fixed cost, so it pays to share one."""
    time.sleep(0.05)
    return [{"call": np.concatenate([item["x"] for item in items])}] * len(items)


@handler("crash")
def crash(item):
    os._exit(1)
