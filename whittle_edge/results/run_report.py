"""A run's report: one HTML file that holds its own plots, and needs no network and no script."""

import base64
import io
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from whittle_edge import __version__
from whittle_edge.results.drawing import COLOURS, drawing, plain_number
from whittle_edge.results.record import RunRecord
from whittle_edge.results.table import Table
from whittle_edge.results.wording import SITE_HEADER, site_lines, summary_lines

_SERIES = {
    "reward": "Reward (mJ)",
    "price": "Price",
    "backlog": "Backlog (subtasks)",
    "grants": "Grants",
    "cloud_batches": "Sent to the cloud",
    "charge_j": "Charge of all batteries (J)",
    "flat_users": "Users with a flat battery",
}
_MOST_POINTS = 1000


def render_run_report(run: RunRecord, map_picture: Path | None) -> str:
    with drawing(9, 3.4) as figure:
        latency, users = figure.subplots(1, 2)
        _draw_latency(latency, run.tables["tasks"])
        _draw_users(users, run.tables["users"])
        pictures = {"outcomes": _png(figure)}
    series = [name for name in _SERIES if name in run.tables["slots"]]
    rows = -(-len(series) // 2)
    with drawing(9, 2.6 * rows) as figure:
        for number, name in enumerate(series, 1):
            axes = figure.add_subplot(rows, 2, number)
            _draw_series(axes, run.tables["slots"], name)
            axes.xaxis.label.set_visible(number > len(series) - 2)
        pictures["slots"] = _png(figure)
    if map_picture is not None:
        pictures["map"] = map_picture.read_bytes()
    sites, sites_note = site_lines(run.summary)
    return render_page(
        __package__,
        "run_report.html",
        summary=run.summary,
        lines=summary_lines(run.summary),
        pictures={name: base64.b64encode(data).decode() for name, data in pictures.items()},
        site_header=SITE_HEADER,
        sites=sites,
        sites_note=sites_note,
    )


def render_page(package: str, template: str, **content: Any) -> str:
    """Fill a package's template. All that goes in stays text."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    source = resources.files(package).joinpath(template).read_text(encoding="utf-8")
    return environment.from_string(source).render(version=__version__, **content)


def _draw_latency(axes: Axes, tasks: Table) -> None:
    latency = tasks["finished"] - tasks["arrival"] + 1
    slots, counts = np.unique(latency[~np.isnan(latency)], return_counts=True)
    if len(slots):
        percent = 100 * counts.cumsum() / counts.sum()
        axes.step([0, *slots], [0, *percent], where="post", color=COLOURS[0])
    else:
        axes.text(0.5, 0.5, "No task finished", ha="center", transform=axes.transAxes)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.set(title="Latency", xlabel="Slots from arrival to the last subtask", ylim=(-2, 102))
    axes.set_ylabel("Finished tasks within that (%)")


def _draw_users(axes: Axes, users: Table) -> None:
    percent = 100 * np.sort(users["completion_ratio"][users["tasks"] > 0])
    if len(percent):
        edges = np.unique(np.linspace(0, len(percent), _MOST_POINTS + 1).astype(int))
        axes.stairs(percent[edges[:-1]], edges, baseline=None, color=COLOURS[0], linewidth=1.5)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.xaxis.set_major_formatter(plain_number)
    axes.set(title="Fairness", xlabel="Users, from the worst served", ylim=(-2, 102))
    axes.set_ylabel("Its tasks completed (%)")


def _draw_series(axes: Axes, slots: Table, name: str) -> None:
    values, span = slots[name], -(-len(slots[name]) // _MOST_POINTS)
    edges = np.append(np.arange(0, len(values), span), len(values))
    means = np.add.reduceat(values, edges[:-1]) / np.diff(edges)
    axes.stairs(means, edges, baseline=None, color=COLOURS[0], linewidth=1.1)
    if means.min() >= 0:
        axes.set_ylim(0, 1.08 * means.max() or 1)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(plain_number)
    axes.set(ylabel=_SERIES[name], xlabel="Slot" if span == 1 else f"Slot (means of {span:,})")


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png")
    return file.getvalue()
