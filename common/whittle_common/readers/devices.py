"""Reads the tables of devices and of base stations."""

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Floats
from whittle_common.model.records import DeviceRows, SiteRows
from whittle_common.model.scenario import Scenario
from whittle_common.readers import columns
from whittle_common.readers.names import read_unique_names, refuse_totals
from whittle_common.readers.numbers import check_range, read_numbers
from whittle_common.readers.table import Table, open_table

_RANGES = {
    "cpu_ghz": (1e-6, 1e4),
    "cycles_per_bit": (1e-6, 1e12),
    "subtask_bits": (1e-6, 1e15),
    "power_dbm": (-300, 300),
    "distance_m": (1e-6, 1e9),
    "latitude": (-90, 90),
    "longitude": (-180, 180),
    "servers": (0, limits.USERS),
}


def read_devices(scenario: Scenario) -> DeviceRows:
    """The rows of `scenario.devices`."""
    table = open_table(scenario, "devices", may_lack=("user",))
    table.require(*columns.DEVICES)
    names = read_unique_names(table, "user") if "user" in table else None
    values = {name: _column(table, name) for name in _RANGES if name in table}
    if names:
        refuse_totals(table, "user", values.values())
    for name, other in (("latitude", "longitude"), ("longitude", "latitude")):
        if other in values:
            table.require(name)
            alone = np.isnan(values[name]) & ~np.isnan(values[other])
            table.refuse(name, alone, f"leaves the {other} without its {name}")
    table.report()
    return DeviceRows(count=len(table), names=names, columns=values)


def read_sites(scenario: Scenario) -> SiteRows:
    """The rows of `scenario.sites`."""
    table = open_table(scenario, "sites")
    table.require("latitude")
    table.require("longitude")
    latitude = _column(table, "latitude", required=True)
    longitude = _column(table, "longitude", required=True)
    servers = np.full(len(table), np.nan)
    if "servers" in table:
        servers = _column(table, "servers")
        table.refuse("servers", servers % 1 > 0, "is not a whole number")
    if "site" in table:
        names = read_unique_names(table, "site")
        refuse_totals(table, "site", (latitude, longitude, servers))
    else:
        names = [f"site-{index}" for index in range(len(table))]
    table.report()
    return SiteRows(names=names, latitude=latitude, longitude=longitude, servers=servers)


def _column(table: Table, name: str, *, required: bool = False) -> Floats:
    values = read_numbers(table, name, missing=() if required else ("",))
    check_range(table, name, values, *_RANGES[name])
    return values
