"""Reads the tables of devices and of base stations."""

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Floats
from whittle_common.model.geography import Places
from whittle_common.model.records import DeviceRows, SiteRows
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.coordinates import has_places, read_places
from whittle_common.readers.cells.names import read_unique_names, refuse_totals
from whittle_common.readers.cells.numbers import check_range, read_numbers
from whittle_common.readers.cells.opening import open_table
from whittle_common.readers.cells.plausibility import check_plausible
from whittle_common.readers.cells.table import Table
from whittle_common.readers.formats import columns

_RANGES = {
    "cpu_ghz": (1e-6, 1e4),
    "cycles_per_bit": (1e-6, 1e12),
    "subtask_bits": (1e-6, 1e15),
    "power_dbm": (-300, 300),
    "distance_m": (1e-6, 1e9),
    "weight": (0, 1e6),
    "battery_j": (0, 1e12),
    "server_ghz": (1e-6, 1e4),
    "servers": (0, limits.USERS),
}


def read_devices(scenario: Scenario) -> DeviceRows:
    """The rows of `scenario.devices`."""
    may_lack = ("user", "weight") if scenario.tasks else ("user",)
    return open_table(scenario, "devices", may_lack).parse(_devices)


def read_sites(scenario: Scenario) -> SiteRows:
    """The rows of `scenario.sites`."""
    return open_table(scenario, "sites").parse(_sites)


def read_quantity(table: Table, name: str) -> Floats:
    """An optional column within its range, NaN in blank cells."""
    values = read_numbers(table, name, missing=("",))
    check_range(table, name, values, *_RANGES[name])
    check_plausible(table, name, values)
    return values


def _devices(table: Table) -> DeviceRows:
    table.require(*columns.DEVICES)
    names = read_unique_names(table, "user") if "user" in table else None
    values = {name: read_quantity(table, name) for name in _RANGES if name in table}
    if has_places(table):
        values |= _places(table, required=False).columns
    if names:
        refuse_totals(table, "user", values.values())
    return DeviceRows(count=len(table), names=names, columns=values)


def _places(table: Table, required: bool) -> Places:
    places = read_places(table, required=required)
    if places.in_metres and "x_m" not in table.unit_flags and places.could_be_degrees(within=1):
        east, north = table.heading("x_m"), table.heading("y_m")
        table.notes.append(
            f"read {east!r} and {north!r} as metres, which puts most rows within a metre or two; "
            f"if they are degrees, use --map longitude={east},latitude={north}"
        )
    return places


def is_ifogsim(table: Table) -> bool:
    """Whether it lists the tree of an iFogSim network, whose leaves are the base stations."""
    return {"block", "level", "parent"} <= set(map(columns.heading_key, table.header))


def _sites(table: Table) -> SiteRows:
    if is_ifogsim(table) and (stations := read_numbers(table, "level") == 2).any():
        table.notes.append(f"took the {stations.sum():,} rows of Level 2 as iFogSim's stations")
        table = table.only(stations)
    places = _places(table, required=True)
    servers = np.full(len(table), np.nan)
    if "servers" in table:
        servers = read_quantity(table, "servers")
        table.refuse("servers", servers % 1 > 0, "is not a whole number")
    server_ghz = read_quantity(table, "server_ghz") if "server_ghz" in table else None
    if "site" in table:
        names = read_unique_names(table, "site")
        refuse_totals(table, "site", (places.north, places.east, servers))
    else:
        names = [f"site-{index}" for index in range(len(table))]
    addresses = [cell.strip() for cell in table.cells("address")] if "address" in table else None
    return SiteRows(names, places, servers, server_ghz, addresses)
