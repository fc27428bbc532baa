"""How seeds' figures become a verdict on a claim."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from whittle_common.base.arrays import Floats
from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.paper.readings import Reading

Finding = Literal["confirmed", "contradicted", "open"]
Verdict = Literal["holds", "holds in part", "does not hold", "undecided"]


@dataclass(frozen=True)
class Check:
    """One quantity, a sample per seed, whose mean a claim puts between `low` and `high`."""

    quantity: str
    samples: Floats
    unit: str
    low: float = 0.0
    high: float = math.inf

    @property
    def estimate(self) -> Estimate:
        return Estimate.of(self.samples)

    @property
    def finding(self) -> Finding:
        """Decided only where the whole 95% interval lies on one side."""
        mean, spread = self.estimate
        if spread is None:
            return "open"
        if self.low < mean - spread and mean + spread < self.high:
            return "confirmed"
        if mean + spread <= self.low or self.high <= mean - spread:
            return "contradicted"
        return "open"

    @property
    def expected(self) -> str:
        if self.high == math.inf:
            return f"above {self.low:g}"
        return f"below {self.high:g}" if self.low == -math.inf else f"{self.low:g} to {self.high:g}"

    @property
    def measured(self) -> str:
        size = max(abs(self.estimate.mean), self.estimate.half_width or 0)
        form = ",.0f" if size >= 100 else ".1f" if size >= 2 else ".2f"
        return f"{self.estimate.text(form)} {self.unit}"


@dataclass(frozen=True)
class Claim:
    """Something that the paper says about one figure, and the checks that it implies."""

    figure: str
    statement: str
    checks: Sequence[Check]
    variants: Sequence[tuple[Reading, "Claim"]] = ()
    """The same claim under other readings, unless it holds under ours."""

    @property
    def tally(self) -> Counter[Finding]:
        return Counter(check.finding for check in self.checks)

    @property
    def verdict(self) -> Verdict:
        if self.tally["confirmed"] == len(self.checks):
            return "holds"
        if self.tally["confirmed"]:
            return "holds in part"
        return "does not hold" if self.tally["contradicted"] else "undecided"

    @property
    def better(self) -> list[tuple[Reading, "Claim"]]:
        """The variants in which it holds, or holds in part where here it does not even that."""
        wanted = ["holds", *(() if self.verdict == "holds in part" else ["holds in part"])]
        return [pair for verdict in wanted for pair in self.variants if pair[1].verdict == verdict]

    def as_json(self) -> dict[str, Any]:
        readings = [{"reading": reading.name, **claim._found()} for reading, claim in self.variants]
        claim = {"figure": self.figure, "claim": self.statement}
        return {**claim, **self._found(), "readings": readings}

    def _found(self) -> dict[str, Any]:
        checks = [
            {
                "quantity": check.quantity,
                "unit": check.unit,
                "expected": check.expected,
                "mean": check.estimate.mean,
                "ci": check.estimate.half_width,
                "finding": check.finding,
            }
            for check in self.checks
        ]
        return {"verdict": self.verdict, "checks": checks}
