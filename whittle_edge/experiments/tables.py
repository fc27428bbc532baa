"""The tables of a comparison: a row per run, and their means over seeds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from whittle_common.policies.parameters import value_of
from whittle_edge.experiments.candidates import Baseline
from whittle_edge.experiments.cases import BOUNDS, Case, Outcome
from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.sweeps import PARAMETER, SETTINGS, shown
from whittle_edge.experiments.wording import comparison_tables
from whittle_edge.results.figures import PERCENTILES
from whittle_edge.results.table import html_table

Row = dict[str, Any]

PAIRED = ("completion_ratio", "reward", "energy_saved_j", "saving_rmse_mj", "fairness")
"""Each also comes as NAME_diff: its difference from the baseline's, seed by seed."""

METRICS = (*PAIRED, "starved_users", *PERCENTILES)
"""Each is given as a mean, and as NAME_ci, the half-width of its 95% interval."""

SHARES = {"completion_share": "completion_ratio", "reward_share": "reward"}
"""Each is the mean of a metric over the mean of its hindsight bound."""

PLOTTED = (*PAIRED, "completion_ratio_diff", "reward_diff")

OUTPUTS = (
    *("summary.json", "summary.csv", "runs.csv", "sites.csv", "latency.csv", "scenario.toml"),
    *(f"{plot}.{kind}" for plot in (*PLOTTED, "trade-off", "latency") for kind in ("png", "pdf")),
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
    latency: list[Row] = field(default_factory=list, repr=False)
    """For each row of the summary, how many tasks of all seeds finished in each number of slots."""

    def __str__(self) -> str:
        return "\n\n".join(map(str, comparison_tables(self.summary, self.swept)))

    def _repr_html_(self) -> str:
        tables = comparison_tables(self.summary, self.swept)
        return "".join(html_table(table.cells, table.header, table.note) for table in tables)

    @property
    def sites(self) -> list[Row]:
        """On a map, the summary for each site."""
        labels = ("policy", "learner", *self.swept)
        return [
            {label: row[label] for label in labels} | site
            for row in self.summary
            for site in row.get("sites", ())
        ]


def tabulate(
    entries: Sequence[Entry], outcomes: Mapping[str, Outcome], reused: int, baseline: Baseline
) -> Comparison:
    by_labels = {(repr(each.point), each.policy, each.learner): each for each in entries}
    comparison = Comparison(reused=reused)
    at_point: dict[str, list[Row]] = {}
    for entry in entries:
        results = [outcomes[case.key] for case in entry.cases]
        if declined := [result["declined"] for result in results if "declined" in result]:
            note = f"no {entry.policy} bound: {declined[0]}"
            comparison.notes += [] if note in comparison.notes else [note]
            continue
        on_map = "sites" in results[0]
        swept = {_column(name, on_map): _cell(name, value) for name, value in entry.point.items()}
        comparison.swept = list(swept)
        labels = {"policy": entry.policy, "learner": entry.learner}
        labels |= {size: results[0][size] for size in _SIZES} | swept
        for case, result in zip(entry.cases, results, strict=True):
            figures = {name: result.get(name) for name in (*METRICS, *_COUNTS)}
            comparison.runs.append({**labels, "seed": case.scenario.seed, **figures})
        row = {**labels, "seeds": len(results), **_means(results)}
        rival = {"policy": entry.policy, "learner": entry.learner, baseline.setting: baseline.name}
        base = by_labels.get((repr(entry.point), rival["policy"], rival["learner"]), entry)
        paired = base is not entry and entry.policy not in BOUNDS
        row["baseline"] = baseline.name if paired else None
        row |= _differences(results, [outcomes[case.key] for case in base.cases if paired])
        comparison.latency += [labels | each for each in _latency_rows(results)]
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
    if setting.startswith(PARAMETER):
        name = setting.removeprefix(PARAMETER)
        ours = (*SETTINGS, *METRICS, *SHARES, *_COUNTS, "seeds", "baseline", "site")
        return setting if name.removesuffix("_ci").removesuffix("_diff") in ours else name
    taken = ("tasks", "sites", "seed", *(("users", "servers") if on_map else ()))
    return f"swept_{setting}" if setting in taken else setting


def _cell(setting: str, value: Any) -> Any:
    if setting.startswith(PARAMETER):
        return value_of(value)
    return shown(value) if isinstance(value, tuple | str) else value


def _estimate(name: str, samples: Sequence[float | None]) -> Row:
    """None unless every seed has the figure: a mean of the others would flatter."""
    known = [sample for sample in samples if sample is not None]
    mean, spread = Estimate.of(known) if 0 < len(known) == len(samples) else (None, None)
    return {name: mean, f"{name}_ci": spread}


def _means(results: Sequence[Outcome]) -> Row:
    row: Row = {}
    for metric in METRICS:
        row |= _estimate(metric, [result.get(metric) for result in results])
    return row


def _differences(results: Sequence[Outcome], baseline: Sequence[Outcome]) -> Row:
    row: Row = {}
    for metric in PAIRED:
        pairs = [(own[metric], base[metric]) for own, base in zip(results, baseline, strict=False)]
        row |= _estimate(f"{metric}_diff", [None if None in p else p[0] - p[1] for p in pairs])
    return row


def _latency_rows(results: Sequence[Outcome]) -> list[Row]:
    counts = Counter[int]()
    for result in results:
        counts.update(dict(result.get("latencies", ())))
    slots, total = sorted(counts), counts.total()
    return [
        {"latency_slots": each, "tasks": counts[each], "cumulative_share": within / total}
        for each, within in zip(slots, accumulate(map(counts.__getitem__, slots)), strict=True)
    ]


def _add_shares(rows: Sequence[Row]) -> None:
    """Set the rows of one point against their hindsight bound, site by site as well."""

    def add(row: Row, bound: Row) -> None:
        for share, metric in SHARES.items():
            # A share of a bound that is not positive would rank the policies backwards.
            usable = row[metric] is not None and (bound.get(metric) or 0) > 0
            row[share] = row[metric] / bound[metric] if usable else None

    hindsight = next((row for row in rows if row["policy"] == "hindsight"), {})
    for row in rows:
        add(row, hindsight)
        for number, site in enumerate(row.get("sites", ())):
            add(site, hindsight["sites"][number] if hindsight else {})
