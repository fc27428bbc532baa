"""Handlers for the benchmarks. Work is emulated by waiting, so that one machine can play many."""

import struct
import time

from whittle_edge import handler

IS_DEVICE = False
"""Set by the process that plays the devices. The edge's workers leave it."""
_ITEM = struct.Struct("dd984x")


def item(local_s, edge_s):
    """A thousand bytes that say how long they take on either side."""
    return _ITEM.pack(local_s, edge_s)


@handler("wait")
def wait(item):
    local_s, edge_s = _ITEM.unpack(item)
    time.sleep(local_s if IS_DEVICE else edge_s)
    return item[:100]


@handler("echo", on_device=False)
def echo(item):
    return item
