"""The plots of `compare --out`, each as PNG and PDF."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from whittle_edge.experiments import charts
from whittle_edge.experiments.cases import BOUNDS
from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.metrics import metric_named
from whittle_edge.experiments.sweeps import shown
from whittle_edge.experiments.tables import OWN_PLOT, PLOTTED, Comparison, Row
from whittle_edge.experiments.wording import Labels, Wording, title_of
from whittle_edge.results.drawing import drawing, plain_number, save_pictures

_PANELS_ACROSS = 3
_MOST_PANELS = 12

Named = list[tuple[str, Row]]
"""Rows of a table, each with the name that a legend gives it."""

Draw = Callable[[Axes, Named, charts.Styles], dict[str, Any]]
"""Fills a panel, and returns the handles for a legend."""


def write_plots(comparison: Comparison, folder: Path) -> None:
    wording, swept = comparison.wording, comparison.swept
    names_of = _naming(comparison.summary)
    titles = {
        names_of(row): ", ".join(map(wording.name, names_of(row))) for row in comparison.summary
    }
    looks = charts.styles([", ".join(names) for names in titles])
    styles = dict(zip(titles.values(), looks.values(), strict=True))
    named = [(titles[names_of(row)], row) for row in comparison.summary]
    seeds = comparison.summary[0]["seeds"]
    note = charts.seeds_note(seeds).capitalize()
    plot = partial(_plot, styles=styles, labels=comparison.labels)
    for key in (*PLOTTED, *comparison.metrics):
        rows = [(name, row) for name, row in named if row[key] is not None]
        if rows and (key != "saving_rmse_mj" or any(row[key] for _, row in rows)):
            stem = key if key in PLOTTED else OWN_PLOT + key
            plot(rows, swept[1:], _drawing_of(key, wording), note, folder / stem)
    plot(named, swept, partial(_draw_trade_off, wording.labels), note, folder / "trade-off")
    if latencies := [(titles[names_of(row)], row) for row in comparison.latency]:
        note = "One seed" if seeds == 1 else f"The tasks of all {seeds} seeds"
        plot(latencies, swept, _draw_latency, note, folder / "latency")


def _naming(summary: Sequence[Row]) -> Callable[[Row], tuple[str, ...]]:
    """Call each row by what sets it apart: its policy, its learner, or both."""
    played = [row for row in summary if row["policy"] not in BOUNDS]
    varying = [key for key in ("policy", "learner") if len({row[key] for row in played}) > 1]

    def names(row: Row) -> tuple[str, ...]:
        keys = varying if varying and row["policy"] not in BOUNDS else ["policy"]
        return tuple(row[key] for key in keys)

    return names


def _estimate(row: Row, key: str) -> Estimate:
    return Estimate(row[key], row[f"{key}_ci"])


def _drawing_of(key: str, wording: Wording) -> Draw:
    """Bars; or, with a sweep, lines over its first setting."""
    swept, labels = wording.swept, wording.labels

    def draw(axes: Axes, rows: Named, styles: charts.Styles) -> dict[str, Any]:
        metric = metric_named(key.removesuffix("_diff"), labels)
        if key.endswith("_diff"):
            metric = metric.less(wording.name(rows[0][1]["baseline"]))
            (axes.axhline if swept else axes.axvline)(0, color="black", linewidth=0.8)
        if not swept:
            bars = {name: _estimate(row, key) for name, row in rows}
            charts.draw_bars(axes, bars, metric, styles)
            return {}
        lines: dict[str, dict[Any, Estimate]] = {}
        for name, row in rows:
            lines.setdefault(name, {})[row[swept[0]]] = _estimate(row, key)
        x_label = title_of(swept[0], labels, charts.axis_label(swept[0]))
        return charts.draw_lines(axes, lines, metric, x_label, styles)

    return draw


def _draw_trade_off(
    labels: Labels, axes: Axes, rows: Named, styles: charts.Styles
) -> dict[str, Any]:
    energy, completion = (
        metric_named(key, labels) for key in ("energy_saved_j", "completion_ratio")
    )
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
    named: Named,
    split_by: list[str],
    draw: Draw,
    note: str,
    stem: Path,
    *,
    styles: charts.Styles,
    labels: Labels,
) -> None:
    """A panel for each value of `split_by`, all on one scale."""
    panels: dict[str, Named] = {}
    for name, row in named:
        title = ", ".join(
            f"{title_of(column, labels, column)} = {shown(row[column])}" for column in split_by
        )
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
