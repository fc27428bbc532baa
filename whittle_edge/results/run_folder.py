"""The files of `--out` for one run."""

import json
import os
import warnings
from pathlib import Path

from whittle_common.base.errors import WhittleEdgeWarning
from whittle_common.model.scenario import Scenario
from whittle_common.program.folders import check_folder, staged
from whittle_common.readers.export import write_csv
from whittle_common.readers.saving import write_scenario
from whittle_edge import __version__
from whittle_edge.results.record import RunRecord

FORMAT_VERSION = 1

_SUMMARY = "summary.json"
_FILES = (_SUMMARY, "scenario.toml", "devices.csv", "tasks.csv", "grants.csv")
_MAP_FILES = ("sites.csv", "map.png")
_REPORT = "report.html"
_MARKS = {
    "users.csv": b"user,tasks,completed,completion_ratio,",
    "slots.csv": b"slot,reward,price,",
    "handovers.csv": b"slot,user,",
    "replay.html": b'<meta name="generator" content="whittle-edge replay">',
    _REPORT: b'<meta name="generator" content="whittle-edge run">',
}
"""How each of these begins if it is ours. Release 0.1.0 left these names to the user."""


def check_run_folder(folder: str | os.PathLike[str], scenario: Scenario, force: bool) -> None:
    check_folder(
        folder, _FILES + _MAP_FILES if scenario.sites or scenario.hex_sites else _FILES, force
    )


def write_run_folder(result: RunRecord, folder: str | os.PathLike[str], force: bool) -> None:
    check_run_folder(folder, result.scenario, force)
    sites = result.sites
    outdated = [*_MAP_FILES] if sites is None and _holds_map_run(Path(folder)) else []
    earlier = {name: _is_ours(Path(folder, name)) for name in _MARKS if Path(folder, name).exists()}
    with staged(folder, last=_SUMMARY) as stage:
        from whittle_edge.results.run_report import render_run_report

        summary = {**result.summary, "format_version": FORMAT_VERSION, "version": __version__}
        (stage / _SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        write_scenario(result.scenario, stage)
        for name, table in result.tables.items():
            write_csv(stage / f"{name}.csv", {column: table.cells(column) for column in table})
        if sites is not None and (snapshots := result.snapshots) is not None:
            from whittle_edge.results.replay import render_replay
            from whittle_edge.results.site_map import draw_map

            figures = result.summary["sites"]
            columns = {key: [site[key] for site in figures] for key in figures[0]}
            if sites.server_ghz is not None:
                columns["server_ghz"] = sites.server_ghz.tolist()
            write_csv(stage / "sites.csv", {**columns, **sites.places.columns})
            draw_map(result.summary, snapshots, stage / "map.png")
            if "handovers" in result.tables:
                page = render_replay(result.summary, snapshots, result.scenario.slot_seconds or 1)
                (stage / "replay.html").write_text(page, encoding="utf-8")
        page = render_run_report(result, None if sites is None else stage / "map.png")
        (stage / _REPORT).write_text(page, encoding="utf-8")
        for name, ours in earlier.items():
            if ours and not (stage / name).exists():
                outdated.append(name)
            elif not ours and (stage / name).exists():
                (stage / name).unlink()
                text = f"{Path(folder, name)} is no run's, so it stays, and this run's is left out"
                warnings.warn(text, WhittleEdgeWarning, stacklevel=3)
    for name in outdated:
        Path(folder, name).unlink(missing_ok=True)


def _is_ours(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _MARKS[path.name] in file.read(500)
    except OSError:
        return False


def _holds_map_run(folder: Path) -> bool:
    try:
        return "sites" in json.loads((folder / _SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError, TypeError):
        return False
