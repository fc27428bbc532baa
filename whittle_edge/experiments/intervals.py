"""Means over seeds, with their 95% intervals."""

import math
import statistics
from collections.abc import Iterable
from typing import NamedTuple

from scipy.special import stdtrit


class Estimate(NamedTuple):
    """A mean and the half-width of its Student-t interval, which one seed cannot give."""

    mean: float
    half_width: float | None

    @classmethod
    def of(cls, samples: Iterable[float]) -> "Estimate":
        values = [float(sample) for sample in samples]
        mean, count = statistics.fmean(values), len(values)
        if count == 1:
            return cls(mean, None)
        error = statistics.stdev(values) / math.sqrt(count)
        return cls(mean, float(stdtrit(count - 1, 0.975)) * error)

    def text(self, form: str) -> str:
        spread = "" if self.half_width is None else f" ± {self.half_width:{form.lstrip('+')}}"
        return f"{self.mean:{form}}{spread}"
