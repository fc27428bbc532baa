"""The timeline of a small cell: who holds a task, and who offloads, in each slot."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from whittle_common.model.scenario import Scenario
from whittle_common.model.tasks import subtasks_after
from whittle_common.model.world import numbered_names
from whittle_common.readers.export import write_csv
from whittle_edge.experiments import charts
from whittle_edge.results.drawing import drawing, save_pictures
from whittle_edge.simulation.simulator import simulate

NAME = "timeline"
TITLE = "Who offloads when: 10 users and 4 servers under the Whittle policy (alpha = 5)"

_CELL: dict[str, Any] = {"users": 10, "servers": 4, "slots": 40, "alpha": 5.0}
_COLUMNS = ("user", "slot", "task_arrival", "activity", "subtasks_left", "outcome")
_ACTIVITIES = {
    "edge": ("#0072b2", "Offloads"),
    "local": ("#b9dcf2", "Works locally"),
    "done": ("#ececec", "Finished early"),
}
_ENDINGS: dict[str, dict[str, Any]] = {
    "completed": {"marker": "o", "color": "#009e73", "mec": "white", "label": "Deadline met"},
    "missed": {"marker": "X", "color": "#d55e00", "mec": "white", "label": "Deadline missed"},
}


def timeline_rows(base: Scenario) -> list[dict[str, Any]]:
    """A row for each slot in which a user holds a task."""
    result = simulate(base, **_CELL)
    granted = set(zip(result.grants["user"], result.grants["slot"].tolist(), strict=True))
    speedups = dict(zip(result.devices["user"], result.devices["speedup"], strict=True))
    columns = (result.tasks[name].tolist() for name in ("user", "arrival", "duration", "subtasks"))
    rows = []
    for user, arrival, duration, left in zip(*columns, strict=True):
        for slot in range(arrival, min(arrival + duration, _CELL["slots"])):
            offloads = (user, slot) in granted
            activity = "edge" if offloads else "local" if left else "done"
            left = int(subtasks_after(left, speedups[user], np.array(offloads)))
            due = slot == arrival + duration - 1
            outcome = ("missed" if left else "completed") if due else None
            values = (user, slot, arrival, activity, left, outcome)
            rows.append(dict(zip(_COLUMNS, values, strict=True)))
    return sorted(rows, key=lambda row: (row["user"], row["slot"]))


def write_timeline(base: Scenario, folder: Path) -> None:
    rows = timeline_rows(base)
    write_csv(folder / f"{NAME}.csv", {key: [row[key] for row in rows] for key in _COLUMNS})
    users = numbered_names("user", _CELL["users"])
    with drawing(10.5, 4.6) as figure:
        axes = figure.add_subplot()
        for y, user in enumerate(users):
            own = [row for row in rows if row["user"] == user]
            gaps = [0.15 * (row["slot"] == row["task_arrival"]) for row in own]
            spans = [(row["slot"] + gap, 1 - gap) for row, gap in zip(own, gaps, strict=True)]
            fills = [_ACTIVITIES[row["activity"]][0] for row in own]
            axes.broken_barh(spans, (y - 0.35, 0.7), color=fills, linewidth=0, antialiased=False)
            for outcome, style in _ENDINGS.items():
                ends = [row["slot"] + 0.6 for row in own if row["outcome"] == outcome]
                axes.plot(ends, [y] * len(ends), ls="", ms=8, **style)
        axes.set_yticks(range(len(users)), users)
        axes.set(xlabel="Time (slots)", xlim=(0, _CELL["slots"]), ylim=(len(users) - 0.4, -0.6))
        axes.grid(False)
        handles: dict[str, Any] = {text: Patch(color=fill) for fill, text in _ACTIVITIES.values()}
        handles |= {e["label"]: Line2D([], [], ls="", ms=8, **e) for e in _ENDINGS.values()}
        charts.add_legend(figure, handles)
        figure.suptitle(f"{TITLE}, seed {base.seed}", size=11)
        save_pictures(figure, folder, NAME)
