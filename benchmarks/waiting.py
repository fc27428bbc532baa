"""Handlers for the benchmarks. Work is emulated by waiting, so that one machine can play many."""

import os
import struct
import time

from whittle_edge import handler

IS_DEVICE = "BENCH_IS_DEVICE" in os.environ
"""Set in the process that plays the devices, and not in the edge's workers."""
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


@handler("empty", batch=64, on_device=False)
def empty(items):
    return [b""] * len(items)


def times_s(item):
    """On the device, and at the edge."""
    return _ITEM.unpack(item)
