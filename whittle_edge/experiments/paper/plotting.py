"""Writes one experiment's figure as PNG and PDF, and its numbers as CSV."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from whittle_edge.experiments import charts
from whittle_edge.experiments.comparison_folder import write_rows
from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.metrics import METRICS
from whittle_edge.experiments.paper.figures import Experiment, sized
from whittle_edge.experiments.paper.measurements import Measurements
from whittle_edge.results.drawing import drawing, save_pictures

FORMATS = ("png", "pdf", "csv")

_AXES = {"factor": "users", "share": "servers", "alpha": "alpha"}
_COLUMNS = ("policy", "learner", "savings", "users", "servers", "alpha")


def write_figure(experiment: Experiment, data: Measurements, folder: Path) -> None:
    setting = _AXES[experiment.x]
    panels: list[dict[str, dict[Any, Estimate]]] = [{} for _ in experiment.panels]
    rows = []
    for panel, line, settings in experiment.points():
        scenario, metric = sized(data.base, **settings), METRICS[panel.metric]
        estimate = Estimate.of(data.samples(panel.metric, settings))
        lines = panels[experiment.panels.index(panel)]
        lines.setdefault(line, {})[getattr(scenario, setting)] = estimate
        mean, spread = metric.scaled(estimate)
        rows.append(
            {column: getattr(scenario, column) for column in _COLUMNS}
            | {"metric": metric.name, "unit": metric.unit, "seeds": data.seeds, "mean": mean}
            | {"ci": None if estimate.half_width is None else spread}
        )
    write_rows(folder / f"{experiment.name}.csv", rows)

    metrics = [METRICS[panel.metric] for panel in experiment.panels]
    if any(metric.unit == "J" for metric in metrics):
        metrics = [
            replace(each, unit="J", scale=each.scale / 1000) if each.unit == "mJ" else each
            for each in metrics
        ]
    one_scale = len({metric.unit for metric in metrics}) == 1
    styles, x_label = charts.styles(list(experiment.lines)), charts.axis_label(setting)
    with drawing(3.6 + 3.0 * len(panels), 4.4) as figure:
        row = figure.subplots(1, len(panels), sharey=one_scale, squeeze=False)[0]
        for axes, panel, lines, metric in zip(row, experiment.panels, panels, metrics, strict=True):
            axes.set_title(panel.title)
            axes.tick_params(labelleft=True)
            handles = charts.draw_lines(axes, lines, metric, x_label, styles)
        charts.add_legend(figure, {_legend_name(name): each for name, each in handles.items()})
        size = "" if setting == "users" else f"{rows[0]['users']:,} users, "
        figure.suptitle(f"{experiment.title}\n{size}{charts.seeds_note(data.seeds)}", size=11)
        save_pictures(figure, folder, experiment.name)


def _legend_name(line: str) -> str:
    return "relaxed bound" if line == "relaxed" else line
