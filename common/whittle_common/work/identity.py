"""Lets a handler find out which worker it runs in."""

import os

INDEX_VARIABLE = "_WHITTLE_EDGE_WORKER"


def worker_index() -> int | None:
    """Which of a station's M workers this is, from 0; or None outside a worker, as on a device.

    A replacement has the index of the worker that it replaces. The two may overlap for a while.
    """
    index = os.environ.get(INDEX_VARIABLE)
    return None if index is None else int(index)
