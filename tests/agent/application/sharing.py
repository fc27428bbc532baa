"""Handlers that tell each item who shared its call, beside those that make trouble."""

import time

import numpy as np

from harness import trouble as trouble
from whittle_edge import handler


@handler("stack", on_device=False, batch=8)
def stack(frames):
    """It raises if the shapes differ. Each frame is filled with its device's number."""
    time.sleep(0.05)
    stacked = np.stack(frames)
    company = sorted({int(frame.flat[0]) for frame in stacked})
    return [[int(frame.flat[0]), frame.dtype.name, company] for frame in stacked]


handler("stack apart", on_device=False, batch=8, mix=False)(stack)
