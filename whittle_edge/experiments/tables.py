"""The tables of a comparison: a row per run, and their means over seeds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import accumulate
from typing import Any

from whittle_common.base.errors import InputError, suggestion
from whittle_common.policies.parameters import value_of
from whittle_edge.experiments.candidates import Baseline
from whittle_edge.experiments.cases import BOUNDS, Case, Outcome
from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.sweeps import PARAMETER, SETTINGS, shown
from whittle_edge.experiments.wording import Wording
from whittle_edge.results.figures import PERCENTILES
from whittle_edge.results.table import html_table

Row = dict[str, Any]

PAIRED = (
    *("completion_ratio", "reward", "energy_saved_j", "saving_rmse_mj", "fairness"),
    *("energy_used_j", "latency_mean_slots"),
)
"""Each also comes as NAME_diff: its difference from the baseline's, seed by seed."""

METRICS = (
    *(*PAIRED[:5], "starved_users", *PERCENTILES, *PAIRED[5:]),
    *("cloud_batches", "flat_users", "handovers"),
)
"""Each is given as a mean, and as NAME_ci, the half-width of its 95% interval."""

SHARES = {"completion_share": "completion_ratio", "reward_share": "reward"}
"""Each is the mean of a metric over the mean of its hindsight bound."""

PLOTTED = (*PAIRED, "completion_ratio_diff", "reward_diff")
OWN_PLOT = "metric-"
"""Begins the name of the plot of a user's metric."""

OUTPUTS = (
    *("summary.json", "summary.csv", "runs.csv", "sites.csv", "latency.csv", "scenario.toml"),
    *(f"{plot}.{kind}" for plot in (*PLOTTED, "trade-off", "latency") for kind in ("png", "pdf")),
)

_SIZES = ("users", "servers", "slots")
_COUNTS = ("tasks", "completed", "grants")
COLUMNS = (*SETTINGS, *METRICS, *SHARES, *_COUNTS, "seeds", "baseline", "site")
"""The names that a parameter or a metric of the user's cannot have."""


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
    """What a reader must know: that a bound is missing or loose, or that cloud rules differ."""
    reused: int = 0
    """Runs that were taken from the folder instead of being repeated."""
    latency: list[Row] = field(default_factory=list, repr=False)
    """For each row of the summary, how many tasks of all seeds finished in each number of slots."""
    metrics: list[str] = field(default_factory=list)
    """The columns that hold the user's own metrics."""
    labels: dict[str, str] = field(default_factory=dict, repr=False)
    """What tables and plots call policies, learners, swept settings and metrics."""

    def __str__(self) -> str:
        notes = [f"Note: {note}" for note in self.notes]
        return "\n\n".join([*map(str, self.wording.tables()), *notes])

    def _repr_html_(self) -> str:
        tables = [html_table(each.cells, each.header, each.note) for each in self.wording.tables()]
        return "".join([*tables, *(f"<p>Note: {escape(note)}</p>" for note in self.notes)])

    def to_latex(self, columns: Sequence[str] | None = None) -> str:
        """The means as a `tabular` for the booktabs package. Names and labels stay plain text.

        `columns` are keys of the summary. By default they are completion, reward, energy used,
        mean latency and your own metrics.
        """
        columns = [columns] if isinstance(columns, str) else columns
        known = [key for key in (*METRICS, *SHARES, *self.metrics) if key in self.summary[0]]
        for key in columns or ():
            if key not in known:
                raise InputError(f"this comparison has no {key!r}; {suggestion(key, known)}")
        return self.wording.latex(columns, self.notes)

    @property
    def wording(self) -> Wording:
        """Internal."""
        return Wording(self.summary, self.swept, self.metrics, self.labels)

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
    own = [name for name, _ in entries[0].cases[0].metrics]
    comparison = Comparison(reused=reused, metrics=own)
    at_point: dict[str, list[Row]] = {}
    for entry in entries:
        results = [outcomes[case.key] for case in entry.cases]
        remarks = {"declined": "no {} bound: {}", "loose": "the {} bound is loose: {}"}
        for key, text in remarks.items():
            notes = [text.format(entry.policy, each[key]) for each in results if key in each]
            comparison.notes += [note for note in notes[:1] if note not in comparison.notes]
        if any("declined" in result for result in results):
            continue
        on_map = "sites" in results[0]
        swept = {_column(name, on_map): _cell(name, value) for name, value in entry.point.items()}
        comparison.swept = list(swept)
        labels = {"policy": entry.policy, "learner": entry.learner}
        labels |= {size: results[0][size] for size in _SIZES} | swept
        for case, result in zip(entry.cases, results, strict=True):
            figures = {name: result.get(name) for name in (*METRICS, *_COUNTS, *own)}
            comparison.runs.append({**labels, "seed": case.scenario.seed, **figures})
        row = {**labels, "seeds": len(results), **_means(results, own)}
        rival = {"policy": entry.policy, "learner": entry.learner, baseline.setting: baseline.name}
        base = by_labels.get((repr(entry.point), rival["policy"], rival["learner"]), entry)
        paired = base is not entry and entry.policy not in BOUNDS
        row["baseline"] = baseline.name if paired else None
        row |= _differences(results, [outcomes[case.key] for case in base.cases if paired], own)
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
        return setting if name.removesuffix("_ci").removesuffix("_diff") in COLUMNS else name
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


def _means(results: Sequence[Outcome], own: Sequence[str] = ()) -> Row:
    row: Row = {}
    for metric in (*METRICS, *own):
        row |= _estimate(metric, [result.get(metric) for result in results])
    return row


def _differences(
    results: Sequence[Outcome], baseline: Sequence[Outcome], own: Sequence[str]
) -> Row:
    row: Row = {}
    for metric in (*PAIRED, *own):
        pairs = [(a.get(metric), b.get(metric)) for a, b in zip(results, baseline, strict=False)]
        row |= _estimate(
            f"{metric}_diff", [None if a is None or b is None else a - b for a, b in pairs]
        )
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
