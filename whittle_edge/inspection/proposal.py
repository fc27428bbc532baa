"""From a file to the settings that would run it, tried on the file before they are shown."""

import dataclasses
import math
import re
import shlex
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError
from whittle_common.model.file_settings import FileSettings
from whittle_common.model.scenario import Scenario
from whittle_common.model.world import Inputs
from whittle_common.readers.cells.times import unix_unit
from whittle_common.readers.formats.columns import FILES, Wanted, heading_key
from whittle_common.readers.formats.folders import data_files
from whittle_common.readers.formats.remarks import Reading, readings
from whittle_common.readers.formats.source import Source, load
from whittle_common.readers.formats.units import TIME, split_heading
from whittle_common.readers.loading import read_inputs
from whittle_common.readers.movement.scripts import script_format
from whittle_common.readers.radio import is_mahimahi
from whittle_edge.inspection.roles import Roles, guess_kind, guess_roles
from whittle_edge.inspection.survey import Column, Survey, survey

_SLOTS_A_TASK = 5
_MOST_SLOTS = 50_000
_UNDISCOUNTED_FROM_SLOT = 200
_CLOCK_STEPS_S = (60, 120, 300, 600, 900, 1800, 3600, 21_600, 86_400)


@dataclass
class Proposal:
    """What was found in a file. Of a folder, the format and the columns are its last file's."""

    path: str
    kind: str = ""
    format: str = ""
    survey: Survey | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    readings: list[Reading] = field(default_factory=list)
    inputs: Inputs | None = None
    problem: str | None = None
    """Why the settings do not run it yet."""

    @property
    def command(self) -> str:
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
    found = Proposal(path)
    files = data_files(path, "file", Counter())
    source = load(files[-1], scenario.encoding)
    chosen = {
        each.name: dict(value) if isinstance(value, tuple) else value
        for each in dataclasses.fields(FileSettings)
        if (value := getattr(scenario, each.name)) != each.default
    }
    guessed: dict[str, Any] = {}
    if other := _not_a_table(source, kind, scenario):
        found.kind, found.format = kind or other[0], other[1]
    else:
        found.survey = table = survey(source, scenario)
        given = _given_roles(table, scenario)
        found.kind, found.format = kind or guess_kind(table, path, given), table.sheet.format
        if files != [path] and found.kind not in ("channel", "movement") and not kind:
            found.kind = "movement"
        guessed = _table_settings(table, found.kind, given, scenario)
    found.format += "".join(f", in {layer}" for layer in reversed(source.packing))
    found.settings = {found.kind: path} | guessed
    for name, value in chosen.items():
        found.settings[name] = guessed.get(name, {}) | value if isinstance(value, dict) else value
    _try(found)
    return found


def _not_a_table(source: Source, kind: str | None, scenario: Scenario) -> tuple[str, str] | None:
    """The kind and the format of a file that has no columns."""
    if not isinstance(text := source.content, str) or scenario.no_header:
        return None
    if kind in (None, "channel") and is_mahimahi(text):
        return "channel", "Mahimahi trace"
    if root := re.match(r"\s*<(?s:.*?)\b(gpx|fcd-export)\b", text[:10_000]):
        return "movement", "GPX" if root[1] == "gpx" else "SUMO's fcd-export"
    if (form := script_format(source)) == "BonnMotion" and not kind:
        # A table of bare numbers looks the same, but for its rows being equally long.
        widths = {len(line.split()) for line in text[:100_000].split("\n")[:-1] if line.strip()}
        form = form if len(widths) > 1 or ".movements" in source.path else None
    return ("movement", form) if form and kind in (None, "movement") else None


def _try(found: Proposal) -> None:
    try:
        with readings() as read:
            found.inputs = read_inputs(Scenario(**found.settings))
    except InputError as error:
        if "--skip-bad-rows" in str(error) and "skip_bad_rows" not in found.settings:
            found.settings["skip_bad_rows"] = True
            return _try(found)
        found.problem = str(error)
        return
    found.readings = read
    if read and found.survey and read[0].format != found.survey.sheet.format:
        found.format = f"{read[0].format}: {found.format}"
    if tasks := found.inputs.tasks:
        slots = int(tasks.deadline.max()) + 1
        if tasks.names is None:
            at_once = (tasks.deadline - tasks.arrival + 1).sum() / slots
            found.settings["users"] = int(min(max(_round_down(5 * at_once), 2), 10_000))
        if slots > _UNDISCOUNTED_FROM_SLOT:
            found.settings["discount"] = 1
    if found.kind == "sites":
        found.settings["movement"] = "waypoint"
    if found.kind == "movement" or _only_places(found.inputs):
        found.settings["hex_sites"] = 7


def _only_places(inputs: Inputs) -> bool:
    """Whether the devices have positions, which mean nothing without a map."""
    columns = inputs.devices.columns if inputs.devices else {}
    return ("latitude" in columns or "x_m" in columns) and "distance_m" not in columns


def _given_roles(table: Survey, scenario: Scenario) -> Roles:
    names = [name for known in FILES.values() for name in known]
    mapped = dict(table.sheet.meanings) | dict(Wanted.of(scenario, names).mapped)
    by_key = {str(c.position + 1): c for c in table.columns} | {c.key: c for c in table.columns}
    keys = {ours: heading_key(theirs) for ours, theirs in mapped.items()}
    return {ours: by_key[key] for ours, key in keys.items() if key in by_key}


def _table_settings(table: Survey, kind: str, given: Roles, scenario: Scenario) -> dict[str, Any]:
    roles = guess_roles(table, kind, given)
    if scenario.duration is not None:
        roles = {name: c for name, c in roles.items() if name not in ("duration", "deadline")}
    units: dict[str, str] = {}
    if (gain := roles.get("gain_db")) and "gain_db" not in given and np.median(gain.known) > 1:
        roles["path_loss_db"] = roles.pop("gain_db")
    if (rate := roles.get("rate_bps")) and not split_heading("rate_bps", rate.heading):
        typical = np.median(rate.known)
        units |= {"rate_bps": "Mbit/s" if typical < 1e3 else "kbit/s"} if typical < 1e5 else {}
    twice = roles.get("subtasks") if roles.get("subtasks") is roles.get("duration") else None
    keys = [column.key for column in table.columns]
    mapped = {
        # A comma would end the pair in --map.
        name: c.position + 1 if "," in c.heading or keys.count(c.key) > 1 else c.heading
        for name, c in roles.items()
        if c is twice
        or (c.key != heading_key(name) and table.sheet.meanings.get(name) != c.heading)
    }
    settings = {"no_header": not table.has_header, "map": mapped, "unit": units}
    if kind == "tasks" and roles.keys() >= {"arrival", "subtasks"}:
        settings |= _scales(roles, scenario)
    return {name: value for name, value in settings.items() if value}


def _scales(roles: Roles, scenario: Scenario) -> dict[str, Any]:
    """A slot in which a typical task lasts a few, and subtasks of which it needs the edge."""
    arrival, size = roles["arrival"], roles["subtasks"]
    if not (len(arrival.known) and len(size.known)):
        return {}
    arrivals_s = _seconds("arrival", arrival, scenario)
    lengths_s = np.array([scenario.duration or np.nan])
    if "duration" in roles:
        lengths_s = _seconds("duration", roles["duration"], scenario)
    elif "deadline" in roles:
        lengths_s = _seconds("arrival", arrival, scenario, roles["deadline"]) - arrivals_s
    lengths_s = lengths_s[lengths_s > 0]
    span_s = float(np.ptp(arrivals_s[arrivals_s > 0])) if (arrivals_s > 0).any() else 0
    if len(lengths_s) and "user" in roles and span_s:
        # A user works on one task at a time, so it has only until its next.
        lengths_s = np.minimum(lengths_s, span_s * roles["user"].distinct / len(arrival.known))
    scales: dict[str, Any] = {}
    slot_s = scenario.slot_seconds or 1
    times = [column for name, column in roles.items() if name not in ("subtasks", "user")]
    in_slots = all(c.key in FILES["tasks"] for c in times) and span_s < 10**6
    whole = all(c.holds == "numbers" and not (c.known % 1).any() for c in times)
    if not (scenario.slot_seconds or (in_slots and whole and not unix_unit(arrival.known[:1]))):
        gap_s = span_s / len(arrival.known)
        wish_s = np.median(lengths_s) / _SLOTS_A_TASK if len(lengths_s) else 3 * gap_s or 1
        slot_s = scales["slot_seconds"] = _slot_length(max(wish_s, 2.5 * span_s / _MOST_SLOTS))
    if not len(lengths_s):
        scales["duration"] = _SLOTS_A_TASK * slot_s
    slots = np.median(lengths_s) / slot_s if len(lengths_s) else _SLOTS_A_TASK
    if size.key != "subtasks" and (typical := float(size.known.mean())) > 0:
        subtask_size = _round_down(typical / max(slots, 1))
        if subtask_size > 1 or (subtask_size < 1 and (size.known % 1).any()):
            scales["subtask_size"] = subtask_size
    return scales


def _seconds(name: str, column: Column, scenario: Scenario, other: Column | None = None) -> Floats:
    """The values of `other`, or else of the column itself, by the column's unit."""
    values = (other or column).values
    if column.holds != "numbers":
        return values
    stated = Wanted.of(scenario, FILES["tasks"]).units.get(name)
    named = split_heading(name, column.heading)
    shown = unix_unit(column.known[column.known > 0]) if name == "arrival" else None
    return (stated or (named and named[1]) or shown or TIME[0]).convert(values)


def _slot_length(most_s: float) -> float:
    steps = [step for step in _CLOCK_STEPS_S if step <= most_s]
    return float(steps[-1]) if steps else max(_round_down(most_s), 1e-6)


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return max(each for digit in (0.5, 1, 2, 5) if (each := float(f"{digit}e{power}")) <= value)
