"""From a file to the settings that would run it, tried on the file before they are shown."""

import dataclasses
import re
import shlex
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.model.file_settings import FILE_SETTINGS, FileSettings
from whittle_common.model.geography import Places
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import Inputs, World
from whittle_common.readers.cells.opening import open_source
from whittle_common.readers.cells.table import log
from whittle_common.readers.formats.columns import FILES, Wanted, heading_key
from whittle_common.readers.formats.folders import separate_tables
from whittle_common.readers.formats.layouts import CALL_COUNTS
from whittle_common.readers.formats.remarks import Reading, readings
from whittle_common.readers.formats.source import NoRows, Source
from whittle_common.readers.formats.units import split_heading
from whittle_common.readers.loading import read_inputs, warned
from whittle_common.readers.movement.scripts import script_format
from whittle_common.readers.radio import is_mahimahi
from whittle_edge.inspection import scales
from whittle_edge.inspection.roles import Roles, guess_kind, guess_roles, is_headed_as
from whittle_edge.inspection.survey import Survey, survey

_UNDISCOUNTED_FROM_SLOT = 200
_TRIAL_LOG_SLOT_S, _LONGEST_LOG_S = 60.0, 10**6
_ASSUMED = {
    "slot_seconds": "A slot lasts {:,g} s, to suit the file's times",
    "duration": "Each task has {:,g} s, as the file gives no deadline",
    "subtask_size": "A size of {:,g} makes a subtask, so that a typical task needs the edge",
    "users": "The tasks are dealt to {:,} users, as the file names none",
    "hex_sites": "A grid of {:,} sites stands around the users",
    "skip_bad_rows": "Rows that cannot be used are skipped",
}


@dataclass
class Proposal:
    """What was found in a file. Of a folder, the format and the columns are its last file's."""

    path: str
    kind: str | None = None
    """None if the file does not show what it holds."""
    format: str = ""
    survey: Survey | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    readings: list[Reading] = field(default_factory=list)
    inputs: Inputs | None = None
    assumed: list[str] = field(default_factory=list)
    problem: str | None = None
    """Why the settings do not run it yet."""

    @property
    def command(self) -> str | None:
        if self.kind is None:
            return None
        words = ["whittle-edge", "simulate"]
        for name, value in self.settings.items():
            words.append("--" + name.replace("_", "-"))
            if isinstance(value, dict):
                words.append(",".join(f"{ours}={theirs}" for ours, theirs in value.items()))
            elif value is not True:
                words.append(f"{value:.12g}" if isinstance(value, float) else str(value))
        return shlex.join(words)


def propose(path: str, kind: str | None, scenario: Scenario) -> Proposal:
    """The scenario holds what the user has settled already."""
    found = _looked_at(path, kind, scenario)
    if found.kind is None:
        found.problem = (
            f"I cannot tell what {path} holds; say which with --as {', '.join(FILE_SETTINGS)}, "
            "and name its columns as in --map arrival=COLUMN,subtasks=COLUMN"
        )
        return found
    chosen = {
        each.name: dict(value) if isinstance(value, tuple) else value
        for each in dataclasses.fields(FileSettings)
        if (value := getattr(scenario, each.name)) != each.default
    }
    settings = found.settings
    settings[found.kind] = path
    try:
        try:
            settings |= _column_settings(found, found.survey, scenario) if found.survey else {}
        finally:
            for name, value in chosen.items():
                settings[name] = settings.get(name, {}) | value if type(value) is dict else value
        settings |= _scale_settings(found) | {
            n: v for n, v in chosen.items() if type(v) is not dict
        }
        found.inputs, found.readings = _read(found)
        settings |= _run_settings(found.inputs)
        warned(World.build(Scenario(**settings), found.inputs))
    except InputError as error:
        found.problem = str(error)
    if found.readings and (layout := found.readings[-1].format) not in found.format:
        found.format = f"{layout}: {found.format}"
    guessed = (name for name in _ASSUMED if name in settings and name not in chosen)
    found.assumed += [_ASSUMED[name].format(settings[name]) for name in guessed]
    return found


def _looked_at(path: str, kind: str | None, scenario: Scenario) -> Proposal:
    """With the kind and the format of the file, or of a folder's last that has rows."""
    for left, file in reversed(list(enumerate(separate_tables(path, "file", Counter())))):
        source = open_source(file, scenario)
        packing = "".join(f", in {layer}" for layer in reversed(source.packing))
        if other := _not_a_table(source, kind, scenario):
            return Proposal(path, kind or other[0], other[1] + packing)
        try:
            table = survey(source, kind, scenario)
            break
        except NoRows:
            if not left:
                raise
    guess = guess_kind(table, path, _given_roles(table, scenario))
    if file != path and guess in ("devices", "sites"):
        guess = "movement"
    parts = f", in {len(source.parts):,} part(s)" * bool(source.parts)
    return Proposal(path, kind or guess, table.table.format + packing + parts, table)


def _not_a_table(source: Source, kind: str | None, scenario: Scenario) -> tuple[str, str] | None:
    """The kind and the format of a file that has no columns."""
    if not isinstance(text := source.content, str) or scenario.no_header:
        return None
    if kind in (None, "channel") and is_mahimahi(text):
        first = [int(word) for word in re.findall(r"(?m)^\s*(\d{1,15})\s*\n", text[:1000])]
        if kind or 10 * np.count_nonzero(np.diff(first) < 0) <= len(first):
            return "channel", "Mahimahi trace"
    if root := re.match(r"\s*<(?s:.*?)\b(gpx|fcd-export)\b", text[:10_000]):
        return "movement", "GPX" if root[1] == "gpx" else "SUMO's fcd-export"
    form = script_format(source)
    return ("movement", form) if form and kind in (None, "movement") else None


def _given_roles(table: Survey, scenario: Scenario) -> Roles:
    """A sum or a difference stands for its first column."""
    by_key = {str(c.position + 1): c for c in table.columns} | {c.key: c for c in table.columns}
    roles = {}
    for ours, theirs in Wanted.of(scenario, None).mapped.items():
        keys = map(heading_key, (theirs, re.split("[-+:]", theirs)[0]))
        if column := next(filter(None, map(by_key.get, keys)), None):
            roles[ours] = column
    return roles


def _column_settings(found: Proposal, table: Survey, scenario: Scenario) -> dict[str, Any]:
    assert found.kind
    given = _given_roles(table, scenario)
    roles = guess_roles(table, found.kind, given)
    if scenario.duration is not None:
        roles = {name: c for name, c in roles.items() if name not in ("duration", "deadline")}
    units: dict[str, str] = {}
    if (gain := roles.get("gain_db")) and "gain_db" not in given and np.median(gain.known) > 1:
        roles["path_loss_db"] = roles.pop("gain_db")
    if (rate := roles.get("rate_bps")) and not split_heading("rate_bps", rate.heading):
        typical = np.median(rate.known)
        units |= {"rate_bps": "Mbit/s" if typical < 1e3 else "kbit/s"} if typical < 1e5 else {}
    for name, column in roles.items():
        if name not in given and not (is_headed_as(name, column) and column.position >= 0):
            found.assumed.append(f"{column.mapped_as!r} gives {name}, though no heading says so")
    # A column that is headed with our name and not used would otherwise be read all the same.
    used = [column.position for column in roles.values()]
    passed_over = any(
        c.key in ("duration", "deadline") and c.position not in used for c in table.columns
    )
    mapped = {
        name: int(c.mapped_as) if c.mapped_as == str(c.position + 1) != c.heading else c.mapped_as
        for name, c in roles.items()
        if heading_key(c.mapped_as) != heading_key(name)
        or used.count(c.position) > 1
        or (passed_over and name in ("duration", "deadline"))
    }
    settings = {"no_header": not table.table.headed, "map": mapped, "unit": units}
    return {name: value for name, value in settings.items() if value}


def _scale_settings(found: Proposal) -> dict[str, Any]:
    """From a trial reading, whose notes are not shown."""
    table, slot_s = found.survey, found.settings.get("slot_seconds")
    if found.kind == "movement" and not slot_s:
        fixes = _read(found, quiet=True)[0].fixes
        return scales.slot_for(fixes) if fixes else {}
    if found.kind == "channel" and not slot_s:
        logs = _read(found, quiet=True, slot_seconds=_TRIAL_LOG_SLOT_S)[0].logs or []
        span_s = _TRIAL_LOG_SLOT_S * max(len(each.values) for each in logs)
        return {"slot_seconds": _TRIAL_LOG_SLOT_S} if span_s > _LONGEST_LOG_S else {}
    if found.kind != "tasks" or table is None or (table.table.layout and table.table.layout.ours):
        return {}
    mapped, keys = found.settings.get("map", {}), {column.key for column in table.columns}
    has_ends = "duration" in found.settings or table.table.layout not in (None, CALL_COUNTS)
    has_ends |= not {"duration", "deadline"}.isdisjoint((*mapped, *keys))
    trial = {"slot_seconds": scales.TRIAL_SLOT_S, "slots": 1, "subtask_size": 1e6}
    inputs, [reading] = _read(found, quiet=True, **trial, **{} if has_ends else {"duration": 1})
    assert inputs.tasks
    columns = {
        name: table.columns[at] for name, at in reading.positions.items() if at < len(table.columns)
    }
    times = [columns[name] for name in ("arrival", "duration", "deadline") if name in columns]
    in_slots = (
        bool(times)
        and not table.table.layout
        and all(
            c.key in FILES["tasks"]
            and c.holds == "numbers"
            and not (c.known % 1).any()
            and c.known.max() < 10**6
            for c in times
        )
    )
    return scales.task_scales(
        inputs.tasks, has_ends, columns.get("subtasks"), slot_s or in_slots or None
    )


def _run_settings(inputs: Inputs) -> dict[str, Any]:
    """What a run needs besides the file."""
    settings: dict[str, Any] = {}
    if tasks := inputs.tasks:
        slots = int(tasks.deadline.max()) + 1
        if tasks.names is None:
            at_once = (tasks.deadline - tasks.arrival + 1).sum() / slots
            settings["users"] = int(min(max(scales.round_down(5 * at_once), 2), 10_000))
        return settings | ({"discount": 1} if slots > _UNDISCOUNTED_FROM_SLOT else {})
    if inputs.fixes:
        return scales.grid_for(inputs.fixes.places, inputs.fixes.middle())
    columns = inputs.devices.columns if inputs.devices else {}
    # Positions mean nothing without a map.
    if (places := Places.among(columns)) is not None and "distance_m" not in columns:
        known = places[np.isfinite(places.east).nonzero()[0]]
        return scales.grid_for(known, known.middle()) if len(known) else {}
    return {"movement": "waypoint"} if inputs.sites else {}


def _read(found: Proposal, quiet: bool = False, **changes: Any) -> tuple[Inputs, list[Reading]]:
    """Where skipping bad rows would help, the proposal gains that setting."""
    was_quiet, log.disabled = log.disabled, quiet or log.disabled
    try:
        with readings() as read:
            return read_inputs(Scenario(**found.settings | changes)), read
    except InputError as error:
        if "--skip-bad-rows" not in str(error) or "skip_bad_rows" in found.settings:
            raise
    finally:
        log.disabled = was_quiet
    found.settings["skip_bad_rows"] = True
    return _read(found, quiet, **changes)
