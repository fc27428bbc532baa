"""Movement as a table: a row per fix."""

import dataclasses
from collections import Counter

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers import columns
from whittle_common.readers.coordinates import read_places
from whittle_common.readers.devices import is_ifogsim
from whittle_common.readers.movement.fixes import Sightings
from whittle_common.readers.names import read_names
from whittle_common.readers.source import Source
from whittle_common.readers.table import Table, read_table
from whittle_common.readers.times import read_seconds


def read_tabular(
    source: Source, name: str, scenario: Scenario, in_folder: bool, odd: Counter[str]
) -> Sightings | None:
    """`name` is the user's if the table has no column of them."""
    wanted = columns.Wanted.of(scenario, columns.MOVEMENT)
    wanted = dataclasses.replace(wanted, aliases=columns.MOVEMENT_ALIASES)
    table = read_table(source, wanted, scenario.decimal)
    if in_folder and is_ifogsim(table):
        odd["file(s) of iFogSim's sites passed over"] += 1
        return None
    return table.parse(lambda rows: _sightings(rows, name, scenario))


def _sightings(table: Table, name: str, scenario: Scenario) -> Sightings:
    places = read_places(table, required=False)
    seconds = _seconds(table, scenario) if "time" in table else np.full(len(table), np.nan)
    if "user" in table:
        return Sightings(table.path, *read_names(table, "user"), seconds, places)
    if len(table) > 2 and 2 * len(np.unique(seconds, equal_nan=False)) <= len(table):
        raise InputError(
            f"{table.path} has each time over and over, as if of several users; "
            f"{columns.listing(table.header)}; name theirs with --map user=COLUMN"
        )
    return Sightings(table.path, [name], np.zeros(len(table), np.int64), seconds, places)


def _seconds(table: Table, scenario: Scenario) -> Floats:
    seconds = np.full(len(table), np.nan)
    timed = np.array([bool(cell.strip()) for cell in table.cells("time")])
    if timed.any():
        since_s, first_s = read_seconds(table.only(timed), "time", scenario)
        seconds[timed] = since_s + first_s
    return seconds
