"""The picture of a run on a map."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from whittle_common.model.records import SiteRows
from whittle_edge.results.record import RunRecord


def draw_map(result: RunRecord, sites: SiteRows, path: Path) -> None:
    """Users joined to their sites, and sites coloured by the share of tasks completed."""
    devices, summary = result.tables["devices"], result.summary
    users = np.column_stack([devices["longitude"], devices["latitude"]])
    masts = np.column_stack([sites.longitude, sites.latitude])
    row_of = {name: row for row, name in enumerate(sites.names)}
    attached = np.array([row_of[name] for name in devices["site"]])
    load = np.array([site["users"] for site in summary["sites"]])
    completed = np.array([100 * site["completion_ratio"] for site in summary["sites"]])
    used = load > 0

    figure = Figure(figsize=(10, 7), layout="compressed")
    axes = figure.subplots()
    links = np.stack([users, masts[attached]], axis=1)
    axes.add_collection(LineCollection(list(links), colors="0.8", linewidths=0.5, zorder=1))
    axes.scatter(users[:, 0], users[:, 1], s=4, color="0.35", label="User")
    if not used.all():
        axes.scatter(
            masts[~used, 0],
            masts[~used, 1],
            marker="x",
            s=25,
            color="0.5",
            label="Site without users",
        )
    dots = axes.scatter(
        masts[used, 0],
        masts[used, 1],
        c=completed[used],
        s=25 + 200 * load[used] / load.max(),
        vmin=0,
        vmax=100,
        edgecolors="black",
        linewidths=0.5,
        label="Site (area grows with its users)",
    )
    figure.colorbar(dots, label="Tasks completed (%)")
    # A degree of longitude is shorter than one of latitude, away from the equator.
    axes.set_aspect(1 / max(np.cos(np.radians(sites.latitude.mean())), 0.01), "datalim")
    axes.ticklabel_format(useOffset=False)
    axes.set(xlabel="Longitude (°)", ylabel="Latitude (°)")
    axes.set_title(
        f"{summary['users']:,} users at {len(masts):,} sites: "
        f"{summary['completion_ratio']:.1%} of tasks completed"
    )
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=130)
