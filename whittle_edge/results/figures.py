"""The figures of a run that no running total gives: how fair it was, and how fast."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from whittle_common.base.arrays import Floats

PERCENTILES = {f"latency_p{percent}_slots": percent for percent in (50, 95, 99)}


def fairness_figures(completed: Floats, missed: Floats) -> dict[str, Any]:
    """Over the users with an ended task. Jain's index has no value if none completed any."""
    ended = completed + missed
    ratios = completed[ended > 0] / ended[ended > 0]
    total, squares = math.fsum(ratios.tolist()), math.fsum((ratios * ratios).tolist())
    return {
        "fairness": min(total * total / (len(ratios) * squares), 1.0) if total else None,
        "starved_users": int(np.count_nonzero(ratios == 0)),
    }


def latency_figures(tasks_by_latency: Mapping[int, int]) -> dict[str, float | None]:
    """A percentile is the least latency that so many of the finished tasks did not exceed."""
    latencies = sorted(tasks_by_latency)
    if not latencies:
        return dict.fromkeys([*PERCENTILES, "latency_mean_slots"])
    within = np.cumsum([tasks_by_latency[latency] for latency in latencies])
    total = sum(latency * tasks for latency, tasks in tasks_by_latency.items())
    return {
        key: latencies[np.searchsorted(100 * within, percent * within[-1])]
        for key, percent in PERCENTILES.items()
    } | {"latency_mean_slots": total / int(within[-1])}
