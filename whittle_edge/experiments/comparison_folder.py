"""The files of `compare --out`: tidy tables, and a plot of each metric."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from whittle_common.base.plugins import public_name
from whittle_common.model.scenario import Scenario
from whittle_common.program.folders import staged
from whittle_common.readers.export import write_csv
from whittle_common.readers.saving import write_scenario
from whittle_edge.experiments import charts
from whittle_edge.experiments.cases import BOUNDS
from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.store import write_json
from whittle_edge.experiments.sweeps import shown
from whittle_edge.experiments.tables import METRICS, Comparison, Row

_PANELS_ACROSS = 3
_MOST_PANELS = 12

Named = list[tuple[str, Row]]
"""Rows of the summary, each with the name that a legend gives it."""


def write_comparison(
    comparison: Comparison, scenario: Scenario, folder: str | os.PathLike[str]
) -> None:
    summary = comparison.summary
    with staged(folder, last="summary.json") as stage:
        write_json(stage / "summary.json", {"cases": summary, "notes": comparison.notes})
        write_scenario(scenario, stage)
        write_rows(stage / "summary.csv", summary)
        write_rows(stage / "runs.csv", comparison.runs)
        if sites := comparison.sites:
            write_rows(stage / "sites.csv", sites)
        named = _named(summary)
        for metric in METRICS:
            if metric != "saving_rmse_mj" or any(row[metric] for row in summary):
                _plot_metric(named, comparison.swept, metric, stage / f"{metric}.png")
        _plot(named, comparison.swept, _draw_trade_off, stage / "trade-off.png")


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    write_csv(path, {key: [row[key] for row in rows] for key in rows[0] if key != "sites"})


def _named(summary: Sequence[Row]) -> Named:
    """Call each row by what sets it apart: its policy, its learner, or both."""
    played = [row for row in summary if row["policy"] not in BOUNDS]
    varying = [key for key in ("policy", "learner") if len({row[key] for row in played}) > 1]
    specs = {row[key] for row in played for key in ("policy", "learner")}
    short = public_name if len(set(map(public_name, specs))) == len(specs) else str

    def name(row: Row) -> str:
        keys = varying if varying and row["policy"] not in BOUNDS else ["policy"]
        return ", ".join(short(row[key]) for key in keys)

    return [(name(row), row) for row in summary]


def _estimate(row: Row, metric: str) -> Estimate:
    return Estimate(row[metric], row[f"{metric}_ci"])


def _plot_metric(named: Named, swept: list[str], metric: str, path: Path) -> None:
    """Bars; or, with a sweep, lines over its first setting and a panel for each of the rest."""

    def draw(axes: Axes, rows: Named) -> dict[str, Any]:
        if not swept:
            bars = {name: _estimate(row, metric) for name, row in rows}
            charts.draw_bars(axes, bars, charts.METRICS[metric])
            return {}
        lines: dict[str, dict[Any, Estimate]] = {}
        for name, row in rows:
            lines.setdefault(name, {})[row[swept[0]]] = _estimate(row, metric)
        return charts.draw_lines(axes, lines, charts.METRICS[metric], swept[0])

    _plot([(name, row) for name, row in named if row[metric] is not None], swept[1:], draw, path)


def _draw_trade_off(axes: Axes, rows: Named) -> dict[str, Any]:
    energy, completion = (charts.METRICS[key] for key in ("energy_saved_j", "completion_ratio"))
    styles = charts.styles([name for name, _ in rows])
    handles: dict[str, Any] = {}
    for name, row in rows:
        if row["completion_ratio"] is None:
            continue
        y, y_spread = completion.scaled(_estimate(row, "completion_ratio"))
        if row["energy_saved_j"] is None:
            line = styles[name]["linestyle"]
            handles[name] = axes.axhline(y, color="black", linestyle=line, linewidth=1.2)
        else:
            x, x_spread = energy.scaled(_estimate(row, "energy_saved_j"))
            style: Any = styles[name] | {"linestyle": "", "ms": 8, "elinewidth": 1}
            handles[name] = axes.errorbar(x, y, y_spread, x_spread, **style)
    axes.set(xlabel=energy.label, ylabel=completion.label)
    return handles


def _plot(
    named: Named, split_by: list[str], draw: Callable[[Axes, Named], dict[str, Any]], path: Path
) -> None:
    panels: dict[str, Named] = {}
    for name, row in named:
        title = ", ".join(f"{column} = {shown(row[column])}" for column in split_by)
        panels.setdefault(title, []).append((name, row))
    note = charts.seeds_note(named[0][1]["seeds"]).capitalize()
    if len(panels) > _MOST_PANELS:
        note += f"; the first {_MOST_PANELS} of {len(panels)} points"
    titles = list(panels)[:_MOST_PANELS]
    across = min(len(titles), _PANELS_ACROSS)
    down = -(-len(titles) // across)
    names = len({name for name, _ in named})
    with charts.drawing(2.4 + 4.2 * across, 3.6 * down + max(0.8, 0.15 * names)) as figure:
        handles: dict[str, Any] = {}
        for number, title in enumerate(titles, 1):
            axes = figure.add_subplot(down, across, number, title=title)
            handles |= draw(axes, panels[title])
        if handles:
            charts.add_legend(figure, handles)
        figure.suptitle(note, fontsize="medium")
        figure.savefig(path)
