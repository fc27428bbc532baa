"""Movement as a table: a row per fix."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from whittle_common.base.arrays import Bools, Floats
from whittle_common.base.errors import InputError
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.bulk import distinct_cells
from whittle_common.readers.cells.coordinates import MOST, read_places
from whittle_common.readers.cells.names import names_users, read_names, refuse_totals
from whittle_common.readers.cells.opening import read_every_column, read_table
from whittle_common.readers.cells.table import Table
from whittle_common.readers.cells.times import read_seconds
from whittle_common.readers.devices import is_ifogsim
from whittle_common.readers.formats.columns import Wanted, heading_key, listing
from whittle_common.readers.formats.source import Source
from whittle_common.readers.movement.evidence import Split
from whittle_common.readers.movement.fixes import RawFixes

_MOVERS = (
    "user|vehicle|veh|device|node|track|traj|trajectory|taxi|cab|driver|person|client|ue|agent"
)
_NAMES_USERS = re.compile(
    rf"({_MOVERS})(id|no|name|number)?|(car|bus|ship|object|animal|phone)id|u?u?id|tid|mmsi|imei"
)
_MAY_NAME_USERS = re.compile(r".*(id|name|no|number|identifier)|\d+")


def read_tabular(
    source: Source,
    name: str,
    scenario: Scenario,
    in_folder: bool,
    counts: Counter[str],
    notes: list[str],
) -> RawFixes | None:
    """`name` is the user's if the table has no column of them."""
    wanted = Wanted.of(scenario, "movement", may_lack=("user",) if scenario.tasks else ())
    table = read_table(source, wanted, scenario, one_of_many=in_folder)
    if in_folder and is_ifogsim(table):
        counts["file(s) of iFogSim's sites passed over"] += 1
        return None
    if not ("user" in table or table.layout) and len(table.header) > len(
        {*table.positions.values()}
    ):
        every = read_every_column(source, wanted, scenario)
        table = table.attempt(lambda rows: _with_users(rows, every, scenario))[1]
    if "user" in table and not (used := _filled(table, "user")).all():
        # SUMO writes a row with only a time for each step without vehicles.
        used |= np.any([_filled(table, column) for column in MOST if column in table], axis=0)
        table = table.only(used) if used.any() else table
    return table.parse(lambda rows: _raw_fixes(rows, name, scenario), notes)


def _raw_fixes(table: Table, name: str, scenario: Scenario) -> RawFixes:
    places, seconds = read_places(table, required=False), _seconds(table, scenario)
    named = names_users(table)
    if not named and len(table) > 2 and 2 * len(np.unique(seconds, equal_nan=False)) <= len(table):
        raise InputError(
            f"{table.path} has each time over and over, as if of several users; "
            f"{listing(table.header)}; name theirs with --map user=COLUMN"
        )
    names, user = read_names(table, "user") if named else ([name], np.zeros(len(table), np.int64))
    if named:
        refuse_totals(table, "user", [seconds, places.east])
    metres = "flag" if "x_m" in table.unit_flags else "heading" * ("x_m" in table.stated_units)
    return RawFixes(table.path, names, user, seconds, places, metres_stated_by=metres)


def _with_users(table: Table, every: Table, scenario: Scenario) -> Table:
    """With a further column as its users, if its heading or the fixes show one to be."""
    places, seconds = read_places(table, required=False), _seconds(table, scenario)
    if len(every) != len(table):
        every = every.only(np.isin(every.row_numbers, table.row_numbers))
    whole = Split.of(np.zeros(len(table), np.int64), seconds, places)
    found = []
    for key, at in every.positions.items():
        if at in table.positions.values():
            continue
        cells, group = distinct_cells(every.columns[key])
        count = sum(bool(cell.strip()) for cell in cells)
        if not 1 < count <= len(table) / 2:
            continue
        split, heading = Split.of(group, seconds, places), heading_key(every.header[at])
        headed = bool(_NAMES_USERS.fullmatch(heading))
        if headed or split.explains(whole):
            sure = (
                headed
                or whole.impossible
                or split.turns > 0.4
                or bool(_MAY_NAME_USERS.fullmatch(heading))
            )
            found.append((split.impossible, not headed, not sure, count, key))
    if not found:
        return table
    *_, unsure, count, key = min(found)
    heading, notes = every.heading(key), table.remarks.notes
    if unsure:
        notes.append(
            f"read one user; if {heading!r} tells {count:,} apart, use --map user={heading}"
        )
        return table
    notes.append(f"took the column {heading!r} for the user")
    columns, positions = {"user": every.columns[key]}, {"user": every.positions[key]}
    return replace(table, columns=table.columns | columns, positions=table.positions | positions)


def _filled(table: Table, name: str) -> Bools:
    cells, rows = distinct_cells(table.columns[name])
    return np.asarray(np.array([bool(cell.strip()) for cell in cells])[rows])


def _seconds(table: Table, scenario: Scenario) -> Floats:
    seconds = np.full(len(table), np.nan)
    if "time" in table and (timed := _filled(table, "time")).any():
        since_s, first_s = read_seconds(
            table if timed.all() else table.only(timed), "time", scenario
        )
        seconds[timed] = since_s + first_s
    return seconds
