"""The tables of a comparison: a row per run, and their means over seeds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from whittle_edge.experiments.cases import Case, Outcome
from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.sweeps import shown

Row = dict[str, Any]

METRICS = ("completion_ratio", "reward", "energy_saved_j", "saving_rmse_mj")
"""Each is given as a mean, and as NAME_ci, the half-width of its 95% interval."""

SHARES = {"completion_share": "completion_ratio", "reward_share": "reward"}
"""Each is the mean of a metric over the mean of its hindsight bound."""

OUTPUTS = (
    *("summary.json", "summary.csv", "runs.csv", "sites.csv", "scenario.toml", "trade-off.png"),
    *(f"{metric}.png" for metric in METRICS),
)

_SIZES = ("users", "servers", "slots")
_COUNTS = ("tasks", "completed", "grants")


@dataclass(frozen=True)
class Entry:
    """One policy and learner, or one bound, at one point of the sweep: a case per seed."""

    point: dict[str, Any]
    policy: str
    learner: str
    cases: list[Case]


@dataclass
class Comparison:
    """What `compare` found. Its tables are lists of dicts, ready for a data frame."""

    summary: list[Row] = field(default_factory=list)
    """What `--json` prints: a row per policy, learner and point of the sweep."""
    runs: list[Row] = field(default_factory=list, repr=False)
    """The same for each seed."""
    swept: list[str] = field(default_factory=list)
    """The columns that hold the swept values."""
    notes: list[str] = field(default_factory=list)
    """Why a bound is missing, if one is."""
    reused: int = 0
    """Runs that were taken from the folder instead of being repeated."""

    @property
    def sites(self) -> list[Row]:
        """On a map, the summary for each site."""
        labels = ("policy", "learner", *self.swept)
        return [
            {label: row[label] for label in labels} | site
            for row in self.summary
            for site in row.get("sites", ())
        ]


def tabulate(entries: Sequence[Entry], outcomes: Mapping[str, Outcome], reused: int) -> Comparison:
    comparison = Comparison(reused=reused)
    at_point: dict[str, list[Row]] = {}
    for entry in entries:
        results = [outcomes[case.key] for case in entry.cases]
        if declined := [result["declined"] for result in results if "declined" in result]:
            note = f"no {entry.policy} bound: {declined[0]}"
            comparison.notes += [] if note in comparison.notes else [note]
            continue
        on_map = "sites" in results[0]
        swept = {
            _column(name, on_map): shown(value) if isinstance(value, tuple) else value
            for name, value in entry.point.items()
        }
        comparison.swept = list(swept)
        labels = {"policy": entry.policy, "learner": entry.learner}
        labels |= {size: results[0][size] for size in _SIZES} | swept
        for case, result in zip(entry.cases, results, strict=True):
            figures = {name: result.get(name) for name in (*METRICS, *_COUNTS)}
            comparison.runs.append({**labels, "seed": case.scenario.seed, **figures})
        row = {**labels, "seeds": len(results), **_means(results)}
        if on_map:
            row["sites"] = [
                {label: seeds[0][label] for label in ("site", "users", "servers")} | _means(seeds)
                for seeds in zip(*(result["sites"] for result in results), strict=True)
            ]
        comparison.summary.append(row)
        at_point.setdefault(repr(entry.point), []).append(row)
    if any(entry.policy == "hindsight" for entry in entries):
        for rows in at_point.values():
            _add_shares(rows)
    return comparison


def _column(setting: str, on_map: bool) -> str:
    """A setting's own name, unless a figure has that name. On a map, sizes are totals."""
    taken = ("tasks", "sites", "seed", *(("users", "servers") if on_map else ()))
    return f"swept_{setting}" if setting in taken else setting


def _means(results: Sequence[Outcome]) -> Row:
    row: Row = {}
    for metric in METRICS:
        known = metric in results[0]
        estimate = Estimate.of(result[metric] for result in results) if known else (None, None)
        row[metric], row[f"{metric}_ci"] = estimate
    return row


def _add_shares(rows: Sequence[Row]) -> None:
    """Set the rows of one point against their hindsight bound, site by site as well."""

    def add(row: Row, bound: Row) -> None:
        for share, metric in SHARES.items():
            # A share of a bound that is not positive would rank the policies backwards.
            usable = row[metric] is not None and bound.get(metric, 0) > 0
            row[share] = row[metric] / bound[metric] if usable else None

    hindsight = next((row for row in rows if row["policy"] == "hindsight"), {})
    for row in rows:
        add(row, hindsight)
        for number, site in enumerate(row.get("sites", ())):
            add(site, hindsight["sites"][number] if hindsight else {})
