"""Reads measured movement: tables, GPX, SUMO's fcd-export, ns-2, BonnMotion, and folders."""

import difflib
import logging
from collections import Counter, defaultdict
from pathlib import Path

from whittle_common.base.errors import InputError
from whittle_common.model.file_settings import WAYPOINT
from whittle_common.model.held_table import HeldTable
from whittle_common.model.movement import Fixes
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.opening import open_source
from whittle_common.readers.formats.folders import separate_tables, user_named_by
from whittle_common.readers.formats.source import NoRows
from whittle_common.readers.movement.fixes import RawFixes, tidied
from whittle_common.readers.movement.markup import is_markup, read_markup
from whittle_common.readers.movement.scripts import read_script
from whittle_common.readers.movement.tables import read_tabular

log = logging.getLogger("whittle_edge.inputs")


def read_movement(scenario: Scenario) -> Fixes:
    """The fixes in `scenario.movement`. Whatever was odd about them is logged in one line."""
    if (given := scenario.movement) is None:
        raise InputError("no --movement was given")
    if difflib.get_close_matches(given.lower(), [WAYPOINT]) and not Path(given).exists():
        raise InputError(f"there is no file {given}; did you mean --movement {WAYPOINT}?")
    counts: Counter[str] = Counter()
    paths = [given] if isinstance(given, HeldTable) else separate_tables(given, "movement", counts)
    in_folder = paths != [given]
    parts, noted = [], defaultdict(list)
    for path in paths:
        if in_folder and _is_another_input(path, scenario):
            continue
        notes: list[str] = []
        try:
            parts.append(_read_file(path, scenario, in_folder, counts, notes))
        except NoRows:
            if not in_folder:
                raise
            counts["empty file(s) passed over"] += 1
        if notes:
            noted["; ".join(notes)].append(path)
    for line, files in noted.items():
        log.warning("%s%s: %s", files[0], f" and {len(files) - 1:,} more" * (len(files) > 1), line)
    fixes = tidied(given, list(filter(None, parts)), scenario, counts)
    if told := [f"{count:,} {what}" for what, count in counts.items() if count]:
        log.warning("%s: %s", given, "; ".join(told))
    return fixes


def _read_file(
    path: str, scenario: Scenario, in_folder: bool, counts: Counter[str], notes: list[str]
) -> RawFixes | None:
    name = "user-0" if isinstance(path, HeldTable) else user_named_by(path)
    if not isinstance(path, HeldTable) and is_markup(path):
        return read_markup(path, name, in_folder, counts)
    source = open_source(path, scenario)
    # Rows of bare numbers look like BonnMotion's.
    is_table = scenario.no_header and "time" in dict(scenario.map)
    script = None if is_table else read_script(source, counts)
    return script or read_tabular(source, name, scenario, in_folder, counts, notes)


def _is_another_input(path: str, scenario: Scenario) -> bool:
    others = (scenario.sites, scenario.devices, scenario.tasks)
    return any(Path(one).expanduser().resolve() == Path(path).resolve() for one in others if one)
