"""Movement as a table: a row per fix."""

import dataclasses
from collections import Counter

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.coordinates import read_places
from whittle_common.readers.cells.names import read_names
from whittle_common.readers.cells.table import Table, read_table
from whittle_common.readers.cells.times import read_seconds
from whittle_common.readers.devices import is_ifogsim
from whittle_common.readers.formats import columns
from whittle_common.readers.formats.source import Source
from whittle_common.readers.movement.fixes import RawFixes


def read_tabular(
    source: Source, name: str, scenario: Scenario, in_folder: bool, counts: Counter[str]
) -> RawFixes | None:
    """`name` is the user's if the table has no column of them."""
    wanted = columns.Wanted.of(scenario, columns.MOVEMENT)
    wanted = dataclasses.replace(wanted, aliases=columns.MOVEMENT_ALIASES)
    table = read_table(source, wanted, scenario.decimal)
    if in_folder and is_ifogsim(table):
        counts["file(s) of iFogSim's sites passed over"] += 1
        return None
    return table.parse(lambda rows: _raw_fixes(rows, name, scenario))


def _raw_fixes(table: Table, name: str, scenario: Scenario) -> RawFixes:
    places = read_places(table, required=False)
    seconds = _seconds(table, scenario) if "time" in table else np.full(len(table), np.nan)
    if "user" in table:
        return RawFixes(table.path, *read_names(table, "user"), seconds, places)
    if len(table) > 2 and 2 * len(np.unique(seconds, equal_nan=False)) <= len(table):
        raise InputError(
            f"{table.path} has each time over and over, as if of several users; "
            f"{columns.listing(table.header)}; name theirs with --map user=COLUMN"
        )
    return RawFixes(table.path, [name], np.zeros(len(table), np.int64), seconds, places)


def _seconds(table: Table, scenario: Scenario) -> Floats:
    seconds = np.full(len(table), np.nan)
    timed = np.array([bool(cell.strip()) for cell in table.cells("time")])
    if timed.any():
        since_s, first_s = read_seconds(table.only(timed), "time", scenario)
        seconds[timed] = since_s + first_s
    return seconds
