"""The plots of `compare --out`, each as PNG and PDF."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from whittle_common.plugins.loading import public_name
from whittle_edge.experiments import charts
from whittle_edge.experiments.cases import BOUNDS
from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.sweeps import shown
from whittle_edge.experiments.tables import PLOTTED, Comparison, Row
from whittle_edge.results.drawing import drawing, plain_number, save_pictures

_PANELS_ACROSS = 3
_MOST_PANELS = 12

Named = list[tuple[str, Row]]
"""Rows of a table, each with the name that a legend gives it."""

Draw = Callable[[Axes, Named, charts.Styles], dict[str, Any]]
"""Fills a panel, and returns the handles for a legend."""


def write_plots(comparison: Comparison, folder: Path) -> None:
    name_of, swept = _naming(comparison.summary), comparison.swept
    named = [(name_of(row), row) for row in comparison.summary]
    styles = charts.styles(list(dict(named)))
    seeds = comparison.summary[0]["seeds"]
    note = charts.seeds_note(seeds).capitalize()
    for key in PLOTTED:
        rows = [(name, row) for name, row in named if row[key] is not None]
        if rows and (key != "saving_rmse_mj" or any(row[key] for _, row in rows)):
            _plot(rows, styles, swept[1:], _drawing_of(key, swept), note, folder / key)
    _plot(named, styles, swept, _draw_trade_off, note, folder / "trade-off")
    if latencies := [(name_of(row), row) for row in comparison.latency]:
        note = "One seed" if seeds == 1 else f"The tasks of all {seeds} seeds"
        _plot(latencies, styles, swept, _draw_latency, note, folder / "latency")


def _naming(summary: Sequence[Row]) -> Callable[[Row], str]:
    """Call each row by what sets it apart: its policy, its learner, or both."""
    played = [row for row in summary if row["policy"] not in BOUNDS]
    varying = [key for key in ("policy", "learner") if len({row[key] for row in played}) > 1]
    specs = {row[key] for row in played for key in ("policy", "learner")}
    short = public_name if len(set(map(public_name, specs))) == len(specs) else str

    def name(row: Row) -> str:
        keys = varying if varying and row["policy"] not in BOUNDS else ["policy"]
        return ", ".join(short(row[key]) for key in keys)

    return name


def _estimate(row: Row, key: str) -> Estimate:
    return Estimate(row[key], row[f"{key}_ci"])


def _drawing_of(key: str, swept: list[str]) -> Draw:
    """Bars; or, with a sweep, lines over its first setting."""

    def draw(axes: Axes, rows: Named, styles: charts.Styles) -> dict[str, Any]:
        metric = charts.METRICS[key.removesuffix("_diff")]
        if key.endswith("_diff"):
            metric = metric.less(public_name(rows[0][1]["baseline"]))
            (axes.axhline if swept else axes.axvline)(0, color="black", linewidth=0.8)
        if not swept:
            bars = {name: _estimate(row, key) for name, row in rows}
            charts.draw_bars(axes, bars, metric, styles)
            return {}
        lines: dict[str, dict[Any, Estimate]] = {}
        for name, row in rows:
            lines.setdefault(name, {})[row[swept[0]]] = _estimate(row, key)
        return charts.draw_lines(axes, lines, metric, charts.axis_label(swept[0]), styles)

    return draw


def _draw_trade_off(axes: Axes, rows: Named, styles: charts.Styles) -> dict[str, Any]:
    energy, completion = (charts.METRICS[key] for key in ("energy_saved_j", "completion_ratio"))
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
            # Hollow, so that a point shows through another.
            handles[name] = axes.errorbar(x, y, y_spread, x_spread, mfc="none", mew=1.5, **style)
    axes.xaxis.set_major_formatter(plain_number)
    axes.set(xlabel=energy.label, ylabel=completion.label)
    return handles


def _draw_latency(axes: Axes, rows: Named, styles: charts.Styles) -> dict[str, Any]:
    handles: dict[str, Any] = {}
    for name in dict(rows):
        own = [row for other, row in rows if other == name]
        slots = [0, *(row["latency_slots"] for row in own)]
        percent = [0, *(100 * row["cumulative_share"] for row in own)]
        style: Any = styles[name] | {"ms": 4, "mfc": "none", "markevery": len(own) // 20 + 1}
        (handles[name],) = axes.step(slots, percent, where="post", lw=1.3, **style)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.set(xlabel="Latency (slots)", ylabel="Finished tasks within that (%)")
    return handles


def _plot(
    named: Named, styles: charts.Styles, split_by: list[str], draw: Draw, note: str, stem: Path
) -> None:
    """A panel for each value of `split_by`, all on one scale."""
    panels: dict[str, Named] = {}
    for name, row in named:
        title = ", ".join(f"{column} = {shown(row[column])}" for column in split_by)
        panels.setdefault(title, []).append((name, row))
    if len(panels) > _MOST_PANELS:
        note += f"; the first {_MOST_PANELS} of {len(panels)} points"
    titles = list(panels)[:_MOST_PANELS]
    across = 2 if len(titles) == 4 else min(len(titles), _PANELS_ACROSS)
    down = -(-len(titles) // across)
    with drawing(3.0 + 3.4 * across, 3.4 * down + max(0.8, 0.15 * len(styles))) as figure:
        handles: dict[str, Any] = {}
        for number, title in enumerate(titles, 1):
            first = figure.axes[0] if figure.axes else None
            axes = figure.add_subplot(down, across, number, title=title, sharex=first, sharey=first)
            handles |= draw(axes, panels[title], styles)
        if handles:
            charts.add_legend(figure, handles)
        figure.suptitle(note, fontsize="medium")
        save_pictures(figure, stem.parent, stem.name)
