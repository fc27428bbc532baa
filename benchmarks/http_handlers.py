"""The handlers of the benchmarks in http_inference.py. Both servers run this same file."""

import numpy as np

from whittle_edge import handler
from whittle_edge.sizing.emulation import call_many


@handler("first", batch=64, on_device=False)
def first(items):
    return [{"y": item["x"][:1]} for item in items]


@handler("camera", batch=16, on_device=False)
def camera(items):
    """Waits for as long as a workload's emulated items say."""
    results = call_many([item["x"].tobytes() for item in items])
    return [{"y": np.frombuffer(result, np.uint8)} for result in results]
