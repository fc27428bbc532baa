"""A page that plays a run on a map, and needs no other file."""

from typing import Any

import numpy as np
from jinja2.utils import htmlsafe_json_dumps

from whittle_edge.results.run_report import render_page
from whittle_edge.results.site_map import headline
from whittle_edge.results.snapshots import Snapshots, scale_bar


def render_replay(summary: dict[str, Any], snapshots: Snapshots, slot_seconds: float) -> str:
    frame_m = snapshots.frame_m()
    # Whole numbers keep the page small. The frame is 4,000 of them across.
    per_metre = 4000 / np.ptp(frame_m, axis=1).max()

    def whole(metres: Any) -> Any:
        return np.round(metres * per_metre).astype(np.int64).tolist()

    length_m, label = scale_bar(float(np.ptp(frame_m[0])))
    run = {
        "frame": whole(frame_m),
        "scale": {"length": whole(np.array(length_m)), "label": label},
        "names": [site["site"] for site in summary["sites"]],
        "servers": [site["servers"] for site in summary["sites"]],
        "stations": whole(snapshots.sites_m),
        "slots": snapshots.slots.tolist(),
        "slotSeconds": slot_seconds,
        "load": snapshots.load.tolist(),
        "users": whole(snapshots.users_m * (snapshots.site >= 0)),
        "site": snapshots.site.tolist(),
    }
    shown = snapshots.site.shape[1]
    notes = [snapshots.outside()] if snapshots.outside() else []
    if shown < summary["users"]:
        notes.append(f"{shown:,} users are drawn, and all count in the sites' loads")
    text = htmlsafe_json_dumps(run, separators=(",", ":"))
    return render_page(__package__, "replay.html", title=headline(summary), notes=notes, run=text)
