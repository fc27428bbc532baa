"""Writes one experiment's figure as PNG and PDF, and its numbers as CSV."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from whittle_edge.experiments import charts
from whittle_edge.experiments.comparison_folder import write_rows
from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.paper.figures import Experiment, sized
from whittle_edge.experiments.paper.measurements import Measurements

FORMATS = ("png", "pdf", "csv")

_AXES = {
    "factor": ("users", "Users, N"),
    "share": ("servers", "Edge servers, M"),
    "alpha": ("alpha", "Weight of a missed deadline, alpha (mJ)"),
}
_COLUMNS = ("policy", "learner", "savings", "users", "servers", "alpha")


def write_figure(experiment: Experiment, data: Measurements, folder: Path) -> None:
    setting, x_label = _AXES[experiment.x]
    panels: list[dict[str, dict[Any, Estimate]]] = [{} for _ in experiment.panels]
    rows = []
    for panel, line, settings in experiment.points():
        scenario, metric = sized(data.base, **settings), charts.METRICS[panel.metric]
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

    with charts.drawing(3.6 + 3.0 * len(panels), 4.4) as figure:
        for number, (panel, lines) in enumerate(zip(experiment.panels, panels, strict=True), 1):
            axes = figure.add_subplot(1, len(panels), number, title=panel.title)
            handles = charts.draw_lines(axes, lines, charts.METRICS[panel.metric], x_label)
        charts.add_legend(figure, {_legend_name(name): each for name, each in handles.items()})
        size = "" if setting == "users" else f"{rows[0]['users']:,} users, "
        figure.suptitle(f"{experiment.title}\n{size}{charts.seeds_note(data.seeds)}", size=11)
        save_pictures(figure, folder, experiment.name)


def save_pictures(figure: Figure, folder: Path, name: str) -> None:
    figure.savefig(folder / f"{name}.png")
    # The layout is settled, and working it out is most of the cost of a picture.
    figure.set_layout_engine(None)
    # Without a date, the same data give the same file.
    figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})


def _legend_name(line: str) -> str:
    return "relaxed bound" if line == "relaxed" else line
