"""The picture of a plan: what was swept against the share on time, or against the most devices."""

from collections.abc import Sequence
from typing import Any

from matplotlib.ticker import MaxNLocator, PercentFormatter

from whittle_common.base.errors import InputError
from whittle_edge.results.drawing import COLOURS, drawing

_Row = tuple[dict[str, Any], float | None, float | None]
"""A point's settings, the plan's figure there, and the bound's."""


def plot(rows: Sequence[_Row], path: str, counts_devices: bool, target: float | None) -> None:
    """The first setting runs along the axis, and each combination of the others is a line."""
    axis = next(iter(rows[0][0]))
    is_numeric = all(isinstance(point[axis], int | float) for point, _, _ in rows)
    lines: dict[str, list[tuple[Any, float | None, float | None]]] = {}
    for point, ours, most in rows:
        label = ", ".join(f"{key} {value}" for key, value in point.items() if key != axis)
        place = point[axis] if is_numeric else str(point[axis])
        lines.setdefault(label or "plan", []).append((place, ours, most))
    with drawing(7.5, 4.2) as figure:
        axes = figure.subplots()
        for number, (label, line) in enumerate(lines.items()):
            places, ours_along, most_along = zip(
                *(sorted(line) if is_numeric else line), strict=True
            )
            colour = COLOURS[number % len(COLOURS)]
            axes.plot(places, ours_along, "o-", color=colour, label=label, clip_on=False)
            axes.plot(places, most_along, "--", color=colour, linewidth=1, marker="_")
        axes.plot([], [], "--", color="#555555", linewidth=1, label="bound")
        if counts_devices:
            axes.set(ylabel=f"Most devices with {100 * (target or 0):g}% on time", ylim=(0, None))
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        else:
            axes.set(ylabel="Offers on time", ylim=(0, 1.03))
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            if target is not None:
                axes.axhline(target, color="#555555", linestyle=":", label="target")
        if is_numeric and len(swept := {point[axis] for point, _, _ in rows}) <= 8:
            axes.set_xticks(sorted(swept))
        elif all(isinstance(point[axis], int) for point, _, _ in rows):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel(axis)
        figure.legend(loc="outside right upper")
        try:
            figure.savefig(path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
