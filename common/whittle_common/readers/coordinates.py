"""Columns of latitude and longitude."""

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.readers.numbers import check_range, read_numbers
from whittle_common.readers.table import Table

_MOST_DEGREES = {"latitude": 90, "longitude": 180}


def read_coordinates(table: Table, *, required: bool = True) -> tuple[Floats, Floats]:
    """Decimal degrees north and east. Unless they are required, a row may leave both NaN."""
    degrees = {}
    for name, most in _MOST_DEGREES.items():
        table.require(name)
        degrees[name] = read_numbers(table, name, missing=() if required else ("",))
        check_range(table, name, degrees[name], -most, most)
    for name, other in (("latitude", "longitude"), ("longitude", "latitude")):
        alone = np.isnan(degrees[name]) & ~np.isnan(degrees[other])
        table.refuse(name, alone, f"leaves the {other} without its {name}")
    return degrees["latitude"], degrees["longitude"]
