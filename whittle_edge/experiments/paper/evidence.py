"""The kinds of check that the paper's claims come down to."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_edge.experiments.cases import Case
from whittle_edge.experiments.metrics import METRICS
from whittle_edge.experiments.paper.figures import Experiment, sized
from whittle_edge.experiments.paper.measurements import Measurements
from whittle_edge.experiments.paper.readings import OURS, Reading
from whittle_edge.experiments.paper.verdicts import Check, Claim

CLOSE_PERCENT = 5.0
"""The paper calls results close without a number. This one is ours."""


class Evidence:
    """One figure's data. A line is named as in its legend; `at` holds the other settings."""

    def __init__(self, data: Measurements, experiment: Experiment, reading: Reading = OURS) -> None:
        self.data, self.experiment, self._reading = data, experiment, reading
        self.missing: list[Case] = []
        """Cases that were asked for before they had run. Zeros stood in for them."""

    def claim(self, statement: str, checks: Iterable[Check]) -> Claim:
        return Claim(self.experiment.name, statement, list(checks))

    def samples(self, metric: str, line: str, **at: Any) -> Floats:
        """In the unit that the figures use."""
        metric = self._reading.swaps.get(metric, metric)
        settings = {**self.experiment.settings, **self.experiment.lines[line], **at}
        settings = self._reading.applied(settings)
        if missing := [c for c in self.data.at(settings) if c.key not in self.data.outcomes]:
            self.missing += missing
            return np.zeros(self.data.seeds)
        return self.data.samples(metric, settings) * METRICS[metric].scale

    def positive(self, quantity: str, metric: str, difference: Floats) -> Check:
        unit = METRICS[self._reading.swaps.get(metric, metric)].unit
        return Check(quantity, difference, "points" if unit == "%" else unit)

    def above(self, metric: str, higher: str, lower: str, **at: Any) -> Check:
        difference = self.samples(metric, higher, **at) - self.samples(metric, lower, **at)
        return self.positive(f"{higher} minus {lower}, {self.place(**at)}", metric, difference)

    def grows(self, metric: str, line: str, small: dict[str, Any], large: dict[str, Any]) -> Check:
        """That the metric is greater at the settings `large` than at `small`."""
        difference = self.samples(metric, line, **large) - self.samples(metric, line, **small)
        quantity = f"{line}: {self.place(**large)} minus {self.place(**small)}"
        return self.positive(quantity, metric, difference)

    def close_to(self, metric: str, line: str, best: str, **at: Any) -> Check:
        target = self.samples(metric, best, **at)
        short = 100 * (target - self.samples(metric, line, **at)) / (abs(target.mean()) or 1.0)
        quantity = f"{line} short of {best}, {self.place(**at)}"
        return Check(quantity, short, "%", -math.inf, CLOSE_PERCENT)

    def place(self, **at: Any) -> str:
        if "share" not in at:
            return f"alpha = {at['alpha']:g}"
        scenario = sized(self.data.base, **at)
        users = f"N = {scenario.users}, " if "factor" in at else ""
        return f"{users}M = {scenario.servers}"
