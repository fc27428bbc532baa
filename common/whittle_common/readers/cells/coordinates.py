"""Columns of latitude and longitude, or of x and y in metres."""

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.model.geography import Places
from whittle_common.readers.cells.numbers import check_range, read_numbers
from whittle_common.readers.cells.table import Table

MOST = {"latitude": 90, "longitude": 180, "x_m": 10**9, "y_m": 10**9}


def has_places(table: Table) -> bool:
    return any(name in table for name in MOST)


def read_places(table: Table, *, required: bool = True) -> Places:
    """In degrees if the table has both kinds. Unless they are required, a row may be NaN."""
    in_degrees = "latitude" in table or "longitude" in table
    if ("x_m" in table or "y_m" in table) and not in_degrees:
        return Places(*_pair(table, "x_m", "y_m", required), in_metres=True)
    latitude, longitude = _pair(table, "latitude", "longitude", required)
    return Places(longitude, latitude)


def _pair(table: Table, first: str, second: str, required: bool) -> tuple[Floats, Floats]:
    values = {}
    for name in (first, second):
        table.require(name, hint=", or give x_m and y_m" * (not has_places(table)))
        values[name] = read_numbers(table, name, missing=() if required else ("",))
        check_range(table, name, values[name], -MOST[name], MOST[name])
    for name, other in ((first, second), (second, first)):
        alone = np.isnan(values[name]) & ~np.isnan(values[other])
        table.refuse(name, alone, f"leaves the {other} without its {name}")
    return values[first], values[second]
