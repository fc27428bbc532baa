"""Draws means with their intervals, each policy and learner in the same style everywhere."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.transforms import ScaledTranslation

from whittle_edge.experiments.intervals import Estimate
from whittle_edge.experiments.metrics import Metric
from whittle_edge.results.drawing import COLOURS, plain_number

Styles = dict[str, dict[str, Any]]
"""Line properties by name."""


_AXIS_LABELS = {
    "users": "Users, N",
    "servers": "Edge servers, M",
    "swept_servers": "Edge servers at each site, M",
    "slots": "Slots, T",
    "alpha": "Weight of a missed deadline, alpha (mJ)",
    "discount": "Discount per slot, beta",
    "arrival_probability": "Arrival probability, Q",
    "max_share": "Cap on a user's share of slots",
    "max_duration": "Longest task (slots)",
    "max_subtasks": "Largest task (subtasks)",
}
_UNITS = {
    "dbm_hz": "dBm/Hz",
    **{unit.lower(): unit for unit in ("Hz", "GHz", "dBm", "dB", "m", "s", "J", "mJ", "W")},
    "mps": "m/s",
    "bps": "bit/s",
}
_MARKERS = "osD^v<>PXh*"
_USUAL_ORDER = (
    (
        "whittle",
        "edf",
        "lst",
        "greedy",
        "stlw",
        "stlw-feasible",
        "priced",
        "finish",
        "lyapunov",
        "random",
        "local",
    ),
    ("known", "mle", "bayes", "bayes-mean", "psbl", "tracking"),
)
_BOUND_DASHES = {"hindsight": "--", "relaxed": ":"}
_MOST_TICKS = 10
_DODGE_PT, _WIDEST_DODGE_PT = 3.0, 18.0


def axis_label(setting: str) -> str:
    """A setting's name in words, with its unit."""
    if setting in _AXIS_LABELS:
        return _AXIS_LABELS[setting]
    name = setting.removeprefix("swept_").removeprefix("params.")
    suffix = next((suffix for suffix in _UNITS if name.endswith(f"_{suffix}")), None)
    words = name.removesuffix(f"_{suffix}").replace("_", " ").replace("cpu", "CPU speed")
    words = words[0].upper() + words[1:] if len(words) > 1 else words
    return words if suffix is None else f"{words} ({_UNITS[suffix]})"


def styles(names: Sequence[str]) -> Styles:
    """Line properties for each name. Built-in names keep theirs from figure to figure."""
    usual = {name: order.index(name) for order in _USUAL_ORDER for name in order if name in names}
    spare = (number for number in range(2 * len(names)) if number not in usual.values())
    chosen: Styles = {}
    for name in names:
        if name in _BOUND_DASHES:
            chosen[name] = {"color": "black", "linestyle": _BOUND_DASHES[name], "marker": "_"}
        else:
            number = usual[name] if name in usual else next(spare)
            colour, marker = COLOURS[number % len(COLOURS)], _MARKERS[number % len(_MARKERS)]
            chosen[name] = {"color": colour, "linestyle": "-", "marker": marker}
    return chosen


def draw_lines(
    axes: Axes, lines: dict[str, dict[Any, Estimate]], metric: Metric, x_label: str, look: Styles
) -> dict[str, Any]:
    """A line per name over the swept values. Returns the handles for a legend."""
    xs = list(dict.fromkeys(x for line in lines.values() for x in line))
    numeric = all(type(x) in (int, float) for x in xs)
    place = {x: x if numeric else number for number, x in enumerate(xs)}
    if numeric and min(xs) > 0 and max(xs) >= 100 * min(xs):
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter(plain_number)
    elif not numeric:
        axes.set_xticks(range(len(xs)), [str(x) for x in xs], rotation=20, ha="right")
    elif len(xs) <= _MOST_TICKS and _far_apart(sorted(xs)):
        axes.set_xticks(xs, [plain_number(x) for x in xs])
    else:
        axes.xaxis.set_major_formatter(plain_number)
    handles = {}
    step_pt = min(_DODGE_PT, _WIDEST_DODGE_PT / len(lines))
    for number, (name, line) in enumerate(lines.items()):
        own = sorted(line, key=place.__getitem__)
        means, spreads = zip(*(metric.scaled(line[x]) for x in own), strict=True)
        at, style = [place[x] for x in own], look[name]
        (joining,) = axes.plot(at, means, lw=1.3, color=style["color"], ls=style["linestyle"])
        bars: Any = style | {"linestyle": "", "capsize": 1.5, "ms": 4.5, "elinewidth": 1}
        drawn = axes.errorbar(at, means, spreads, **bars)
        # Each a little aside, so that no bar hides another. The line stays where it is: moved
        # sideways, a sloping one would seem higher or lower.
        aside_in = (number - (len(lines) - 1) / 2) * step_pt / 72
        shift = ScaledTranslation(aside_in, 0, axes.figure.dpi_scale_trans)
        for part in drawn.get_children():
            part.set_transform(axes.transData + shift)
        handles[name] = (joining, drawn)
    axes.margins(x=0.07)
    axes.yaxis.set_major_formatter(plain_number)
    axes.set(xlabel=x_label, ylabel=metric.label)
    return handles


def _far_apart(xs: Sequence[float]) -> bool:
    """Whether a label fits under each."""
    return all(right - left >= (xs[-1] - xs[0]) / 12 for left, right in pairwise(xs))


def draw_bars(axes: Axes, bars: dict[str, Estimate], metric: Metric, look: Styles) -> None:
    for row, name in enumerate(bars):
        mean, spread = metric.scaled(bars[name])
        colour = "#bbbbbb" if look[name]["marker"] == "_" else look[name]["color"]
        axes.barh(row, mean, xerr=spread or None, color=colour, capsize=3, height=0.65)
    axes.set_yticks(range(len(bars)), list(bars))
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.locator_params("x", nbins=6)
    axes.xaxis.set_major_formatter(plain_number)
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
