"""Handlers as users wrote them. An item is slow on the device, so that the edge gets some."""

import sys
import time

import whittle_edge
from whittle_edge import handler


@handler("reverse")
def reverse(item):
    time.sleep(0.04 if sys.argv[0].endswith("application.py") else 0.002)
    return item[::-1]


if whittle_edge.__version__ != "0.1.0":

    @handler("double", batch=8, on_device=False)
    class Double:
        def __call__(self, items):
            return [{"twice": item["array"] * 2, "together": len(items)} for item in items]

    @handler("fail", on_device=False)
    def fail(item):
        raise ValueError(f"cannot use {item}")
