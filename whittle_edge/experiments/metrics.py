"""The figures that a comparison reports: how each is shown, and those of the user's own."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from whittle_common.base.errors import InputError
from whittle_common.base.held import Held
from whittle_common.plugins.loading import Registry, blaming, split_file_spec
from whittle_edge.results.result import Result

OWN_METRICS = Registry("metric", "whittle_edge.metrics")

OwnMetrics = tuple[tuple[str, str], ...]
"""Each one's column, and the plug-in that computes it."""


@dataclass(frozen=True)
class Metric:
    """How a figure of a run is shown."""

    name: str
    unit: str = ""
    scale: float = 1.0
    heading: str = ""
    """Short, for a table."""
    decimals: int | None = None
    """None to fit them to the values."""

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def less(self, baseline: str) -> "Metric":
        unit = "points" if self.unit == "%" else self.unit
        return Metric(f"{self.name},\ndifference from {baseline}", unit, self.scale)

    def scaled(self, estimate: tuple[float, float | None]) -> tuple[float, float]:
        return estimate[0] * self.scale, (estimate[1] or 0.0) * self.scale


METRICS = {
    "completion_ratio": Metric("Tasks completed", "%", 100, "Completed", 1),
    "completion_share": Metric("Share of the bound on completion", "%", 100, "Of bound", 1),
    "reward": Metric("Discounted reward", "mJ", 1, "Reward (mJ)"),
    "reward_share": Metric("Share of the bound on reward", "%", 100, "Of bound", 1),
    "energy_saved_j": Metric("Energy saved", "J", 1, "Saved (J)", 2),
    "energy_used_j": Metric("Energy used", "J", 1, "Used (J)", 2),
    "latency_mean_slots": Metric("Mean latency", "slots", 1, "Latency (slots)", 2),
    "latency_p50_slots": Metric("Median latency", "slots", 1, "p50 (slots)", 1),
    "latency_p95_slots": Metric("Latency, 95th percentile", "slots", 1, "p95 (slots)", 1),
    "latency_p99_slots": Metric("Latency, 99th percentile", "slots", 1, "p99 (slots)", 1),
    "saving_rmse_mj": Metric("Error of the estimated saving", "mJ RMS", 1, "Error (mJ)", 3),
    "fairness": Metric("Fairness of completion", "Jain's index", 1, "Fairness", 3),
    "starved_users": Metric("Users who completed no task", "", 1, "Starved", 1),
    "cloud_batches": Metric("Chunks sent to the cloud", "", 1, "To cloud", 0),
    "flat_users": Metric("Users whose battery ran flat", "", 1, "Ran flat", 1),
    "handovers": Metric("Handovers", "", 1, "Handovers", 0),
    "reward_lost": Metric("Reward lost to learning", "mJ"),
    "reward_lost_share": Metric("Reward lost to learning", "%", 100),
    "discounted_saving_mj": Metric("Discounted savings", "mJ"),
}


def metric_named(key: str, labels: Mapping[str, str]) -> Metric:
    """A user's label stands for the name and the unit."""
    usual = METRICS.get(key) or Metric(key, heading=key)
    if key not in labels:
        return usual
    return Metric(labels[key], "", usual.scale, labels[key], usual.decimals)


def checked_metrics(given: Any, taken: Collection[str]) -> OwnMetrics:
    """From functions or FILE.py:NAME, alone, in a list, or in a dict that names them."""
    if isinstance(given, str):
        given = [part.strip() for part in given.split(",") if part.strip()]
    if not isinstance(given, Mapping):
        given = [given] if callable(given) else given or ()
    named = given.items() if isinstance(given, Mapping) else ((None, item) for item in given)
    metrics: dict[str, str] = {}
    for column, item in named:
        spec = Held.of(item) if callable(item) else str(item)
        if not callable(item) and (parts := split_file_spec(spec)):
            spec = f"{Path(parts[0]).expanduser().absolute()}:{parts[1]}"
        OWN_METRICS.find(spec)
        name = str(column or spec.rpartition(":")[2])
        if not name.isidentifier():
            raise InputError(f"a metric's name is one word, not {name!r}; labels= gives it a title")
        if name in (*taken, *metrics) or name.endswith(("_ci", "_diff")):
            raise InputError(f"the name {name!r} is taken; give the metric another")
        metrics[name] = spec
    return tuple(metrics.items())


def measured(metrics: OwnMetrics, result: Result) -> dict[str, float | None]:
    """NaN and None both say that a run has no such figure."""
    values = {}
    for name, spec in metrics:
        function = OWN_METRICS.find(spec)
        with blaming(f"metric {name!r}"):
            value = function(result)
        if getattr(value, "shape", None) == ():
            value = value.item()
        if value is not None and (not isinstance(value, numbers.Real) or math.isinf(value)):
            raise InputError(f"metric {name!r} must return one finite number, not {value!r:.60}")
        values[name] = None if value is None or math.isnan(value) else float(value)
    return values
