"""Draws means with their intervals, each policy and learner in the same style everywhere."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, FuncFormatter, NullLocator

from whittle_edge.experiments.intervals import Estimate


@dataclass(frozen=True)
class Metric:
    """How a figure of a run is shown."""

    name: str
    unit: str
    scale: float = 1.0

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})"

    def scaled(self, estimate: Estimate) -> tuple[float, float]:
        return estimate.mean * self.scale, (estimate.half_width or 0.0) * self.scale


METRICS = {
    "reward": Metric("Discounted reward", "mJ"),
    "reward_lost": Metric("Reward lost to learning", "mJ"),
    "completion_ratio": Metric("Tasks completed", "%", 100),
    "energy_saved_j": Metric("Energy saved", "J"),
    "discounted_saving_mj": Metric("Discounted savings", "mJ"),
    "saving_rmse_mj": Metric("Error of the estimated saving", "mJ RMS"),
}

# Okabe and Ito's colours, which stay distinct for colour-blind readers, and a few beside them.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#6a3d9a", "#8c510a", "#999933", "#777777"),
)
_MARKERS = "osD^v<>PXh*"
_USUAL_ORDER = (
    ("whittle", "edf", "lst", "greedy", "stlw", "stlw-feasible", "priced", "finish"),
    ("known", "mle", "bayes", "bayes-mean", "psbl", "tracking"),
)
_BOUND_DASHES = {"hindsight": "--", "relaxed": ":"}
_MOST_TICKS = 10
_SETTINGS: Any = {
    # Names are users' text: a dollar sign in one starts no formula.
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "savefig.dpi": 120,
    "pdf.fonttype": 42,
}


@contextlib.contextmanager
def drawing(width_in: float, height_in: float) -> Iterator[Figure]:
    """A figure in the house style. Save it before leaving the block."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield Figure(figsize=(width_in, height_in), layout="constrained")


def styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Line properties for each name. Built-in names keep theirs from figure to figure."""
    usual = {name: order.index(name) for order in _USUAL_ORDER for name in order if name in names}
    spare = (number for number in range(2 * len(names)) if number not in usual.values())
    chosen: dict[str, dict[str, Any]] = {}
    for name in names:
        if name in _BOUND_DASHES:
            chosen[name] = {"color": "black", "linestyle": _BOUND_DASHES[name], "marker": "_"}
        else:
            number = usual[name] if name in usual else next(spare)
            colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
            chosen[name] = {"color": colour, "linestyle": "-", "marker": marker}
    return chosen


def draw_lines(
    axes: Axes, lines: dict[str, dict[Any, Estimate]], metric: Metric, x_label: str
) -> dict[str, Any]:
    """A line per name over the swept values. Returns the handles for a legend."""
    xs = list(dict.fromkeys(x for line in lines.values() for x in line))
    numeric = all(isinstance(x, int | float) for x in xs)
    place = {x: x if numeric else number for number, x in enumerate(xs)}
    handles = {}
    for name, style in styles(list(lines)).items():
        own = sorted(lines[name], key=place.__getitem__)
        means, spreads = zip(*(metric.scaled(lines[name][x]) for x in own), strict=True)
        handles[name] = axes.errorbar(
            [place[x] for x in own], means, spreads, capsize=2.5, ms=4.5, lw=1.4, **style
        )
    if numeric and min(xs) > 0 and max(xs) >= 100 * min(xs):
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter(FuncFormatter(_plain_number))
    elif not numeric:
        axes.set_xticks(range(len(xs)), [str(x) for x in xs], rotation=20, ha="right")
    elif len(xs) <= _MOST_TICKS:
        axes.set_xticks(xs, [_plain_number(x) for x in xs])
    axes.yaxis.set_major_formatter(FuncFormatter(_plain_number))
    axes.set(xlabel=x_label, ylabel=metric.label)
    return handles


def draw_bars(axes: Axes, bars: dict[str, Estimate], metric: Metric) -> None:
    for row, (name, style) in enumerate(styles(list(bars)).items()):
        mean, spread = metric.scaled(bars[name])
        colour = "#bbbbbb" if name in _BOUND_DASHES else style["color"]
        axes.barh(row, mean, xerr=spread or None, color=colour, capsize=3, height=0.65)
    axes.set_yticks(range(len(bars)), list(bars))
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.xaxis.set_major_formatter(FuncFormatter(_plain_number))
    axes.set_xlabel(metric.label)


def add_legend(figure: Figure, handles: dict[str, Any]) -> None:
    """Below the plots, in as many columns as fit."""
    entry_in = 0.7 + 0.085 * sum(map(len, handles)) / len(handles)
    fitting = max(int(figure.get_figwidth() / entry_in), 1)
    rows = -(-len(handles) // fitting)
    columns = -(-len(handles) // rows)
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns)


def seeds_note(seeds: int) -> str:
    return "one seed" if seeds == 1 else f"mean of {seeds} seeds, 95% intervals"


def _plain_number(value: float, position: int | None = None) -> str:
    return Formatter.fix_minus(f"{round(value, 12) + 0:,.10g}")
