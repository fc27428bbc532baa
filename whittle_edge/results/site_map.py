"""The picture of a run on a map."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from whittle_common.base.arrays import Floats
from whittle_edge.results.drawing import COLOURS, drawing
from whittle_edge.results.snapshots import Snapshots, scale_bar

_TRACKS = 20


def draw_map(summary: dict[str, Any], snapshots: Snapshots, path: Path) -> None:
    """Tracks, users joined to their sites, and each site's load and share of tasks completed."""
    (west, east), (south, north) = frame_m = snapshots.frame_m()
    height_in = float(np.clip(8.3 * (north - south) / (east - west), 3, 8)) + 1.5
    with drawing(10, height_in) as figure:
        axes = figure.subplots()
        keys = _draw_users(axes, snapshots, summary["users"]) + _draw_sites(
            axes, snapshots, summary
        )
        corners = _on_axes(snapshots, frame_m)
        axes.set(xlim=corners[:, 0], ylim=corners[:, 1])
        # A degree of longitude is shorter than one of latitude, away from the equator.
        unit = np.ptp(_on_axes(snapshots, np.array([[0.0, 1], [0, 1]])), axis=0)
        axes.set_aspect(unit[0] / unit[1] if unit.all() else 1)
        _draw_scale(axes, east - west)
        axes.grid(False)
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.xaxis.set_major_locator(MaxNLocator("auto", min_n_ticks=2))
        degrees = ("Longitude (°)", "Latitude (°)")
        x_label, y_label = ("x (m)", "y (m)") if snapshots.origin.in_metres else degrees
        axes.set(xlabel=x_label, ylabel=y_label)
        figure.suptitle("\n".join(filter(None, [headline(summary), snapshots.outside()])))
        figure.legend(
            handles=keys, loc="outside lower center", ncols=3, labelspacing=1.2, borderpad=0.8
        )
        figure.savefig(path, dpi=130)


def headline(summary: dict[str, Any]) -> str:
    def counted(count: int, what: str) -> str:
        return f"{count:,} {what}{'s' * (count != 1)}"

    moves = f", {counted(summary['handovers'], 'handover')}" if summary["handovers"] else ""
    return (
        f"{counted(summary['users'], 'user')} at {counted(len(summary['sites']), 'site')}: "
        f"{summary['completion_ratio']:.1%} of tasks completed{moves}"
    )


def _draw_users(axes: Axes, snapshots: Snapshots, users: int) -> list[Line2D]:
    """Each where it was last seen."""
    seen = np.flatnonzero(snapshots.site.max(axis=0) >= 0)
    last = len(snapshots.slots) - 1 - (snapshots.site[::-1, seen] >= 0).argmax(axis=0)
    ends = _on_axes(snapshots, snapshots.users_m[:, last, seen])
    stations = _on_axes(snapshots, snapshots.sites_m[:, snapshots.site[last, seen]])
    links = list(np.stack([ends, stations], axis=1))
    axes.add_collection(LineCollection(links, colors="0.82", linewidths=0.5, zorder=1))
    axes.scatter(ends[:, 0], ends[:, 1], s=5, color="0.35", linewidths=0, zorder=3)
    sample = f" ({len(seen):,} of {users:,})" if len(seen) < users else ""
    when = " at the end" if len(snapshots.slots) > 1 else ""
    keys = [_key(f"User{when}, joined to its site{sample}", marker=".", color="0.35")]
    moving = seen[np.ptp(snapshots.users_m[:, :, seen], axis=1).any(axis=0)]
    for number, user in enumerate(moving[:_TRACKS]):
        present = snapshots.site[:, user] >= 0
        track, colour = (
            _on_axes(snapshots, snapshots.users_m[:, present, user]),
            COLOURS[number % 9],
        )
        axes.plot(*track.T, color=colour, linewidth=1.1, alpha=0.8, zorder=2)
        handovers = track[1:][np.diff(snapshots.site[present, user]) != 0]
        axes.scatter(
            handovers[:, 0],
            handovers[:, 1],
            s=14,
            marker="D",
            color="white",
            edgecolors=colour,
            zorder=3,
        )
    if len(moving):
        some = f"Tracks of {_TRACKS} users" if len(moving) > _TRACKS else "Track"
        keys.append(Line2D([], [], color=COLOURS[0], label=some))
        keys.append(_key("Handover on a track", marker="D", color=COLOURS[0], fillstyle="none"))
    return keys


def _draw_sites(axes: Axes, snapshots: Snapshots, summary: dict[str, Any]) -> list[Line2D]:
    stations = _on_axes(snapshots, snapshots.sites_m)
    load, tasks, completed = (
        np.array([site[key] for site in summary["sites"]])
        for key in ("mean_users", "tasks", "completion_ratio")
    )
    used, keys = tasks > 0, []
    largest = float(np.clip(30_000 / len(stations), 30, 600))
    dots = axes.scatter(
        stations[used, 0],
        stations[used, 1],
        c=100 * completed[used],
        s=largest * np.maximum(load[used] / (load.max() or 1), 0.05),
        vmin=0,
        vmax=100,
        edgecolors="black",
        linewidths=0.5,
        zorder=4,
    )
    axes.figure.colorbar(dots, ax=axes, label="Tasks completed at the site (%)", shrink=0.8)
    if used.any():
        most = f"{load.max():,.{int(load.max() < 10)}f}"
        label = f"Site: area is its mean load, here {most} users"
        keys.append(_key(label, marker="o", color="black", fillstyle="none", ms=largest**0.5))
    if not used.all():
        axes.scatter(
            stations[~used, 0], stations[~used, 1], marker="x", s=25, color="0.5", zorder=4
        )
        keys.append(_key("Site where no task ended", marker="x", color="0.5"))
    return keys


def _draw_scale(axes: Axes, width_m: float) -> None:
    length_m, label = scale_bar(width_m)
    end = 0.02 + length_m / width_m
    style: dict[str, Any] = {"transform": axes.transAxes, "zorder": 5}
    axes.plot([0.02, end], [0.02, 0.02], color="black", marker="|", linewidth=2, **style)
    axes.text((0.02 + end) / 2, 0.03, label, ha="center", va="bottom", **style)


def _key(label: str, **style: Any) -> Line2D:
    return Line2D([], [], linestyle="", label=label, **style)


def _on_axes(snapshots: Snapshots, offsets_m: Floats) -> Floats:
    """A row per point, in the map's own coordinates."""
    places = snapshots.origin.shifted(offsets_m[0], offsets_m[1])
    return np.column_stack([places.east, places.north])
