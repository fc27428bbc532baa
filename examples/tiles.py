"""The work of examples/cameras.py. A server loads this file with --handlers.

A weak device is emulated in the open: in a process that calls `slow_down`, an item takes
SLOWDOWN times as long. The edge's workers never call it.
"""

import time
import zlib

import numpy as np

from whittle_edge import handler

SIDE = 64
EDGE_S = 0.005
SLOWDOWN = 8

_item_s = EDGE_S


def slow_down():
    global _item_s
    _item_s = EDGE_S * SLOWDOWN


def make_tile(rng):
    """A grey tile: a bright disc on noise."""
    y, x = np.ogrid[:SIDE, :SIDE]
    centre_x, centre_y, radius = rng.integers(8, SIDE // 2, 3)
    disc = (x - centre_x) ** 2 + (y - centre_y) ** 2 < radius**2
    return (150 * disc + rng.integers(0, 40, (SIDE, SIDE))).astype(np.uint8).tobytes()


@handler("outline")
def outline(tile: bytes) -> bytes:
    """The tile's edges, as a compressed bit map."""
    began = time.monotonic()
    grey = np.frombuffer(tile, np.uint8).reshape(SIDE, SIDE).astype(float)
    edges = np.hypot(*np.gradient(grey)) > 45
    result = zlib.compress(np.packbits(edges).tobytes())
    # Waiting stands in for the rest of the work, so that one machine can play many.
    time.sleep(max(0, _item_s - (time.monotonic() - began)))
    return result
