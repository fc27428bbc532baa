"""Notes on values that make no sense as read, each naming the likely unit."""

from typing import NamedTuple

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.readers.table import Table
from whittle_common.readers.units import UNITS


class _Doubt(NamedTuple):
    low: float
    high: float
    """Between these, a column's median is not believable."""
    likely: str
    cure: str = ""
    """What to give, if not --unit."""
    despite_heading: bool = True


_DOUBTS = {
    "rate_bps": (
        _Doubt(0, 1e3, "Mbit/s"),
        _Doubt(1e3, 1e5, "kbit/s", despite_heading=False),
        _Doubt(1e12, np.inf, "bit/s"),
    ),
    "snr_db": (
        _Doubt(70, np.inf, "linear"),
        _Doubt(-200, -60, "a gain", "--map gain_db=COLUMN"),
    ),
    "gain_db": (
        _Doubt(1, np.inf, "a path loss", "--map path_loss_db=COLUMN"),
        _Doubt(0, 1, "linear"),
    ),
    "path_loss_db": (_Doubt(-np.inf, 0, "a gain", "--map gain_db=COLUMN"),),
    "cpu_ghz": (_Doubt(50, np.inf, "MHz"),),
    "server_ghz": (_Doubt(500, np.inf, "MHz", despite_heading=False),),
    "power_dbm": (_Doubt(60, np.inf, "mW"),),
    "distance_m": (_Doubt(0, 2, "km", despite_heading=False),),
}


def doubt_unit(table: Table, name: str, values: Floats) -> None:
    """`values` are in our unit. One that --unit gave is not doubted."""
    telling = values[np.isfinite(values) & (values != 0)]
    if name in table.unit_flags or not len(telling):
        return
    median = float(np.median(telling))
    for doubt in _DOUBTS.get(name, ()):
        if doubt.low < median < doubt.high and (
            doubt.despite_heading or name not in table.stated_units
        ):
            cure = doubt.cure or f"--unit {name}={doubt.likely}"
            table.notes.append(
                f"{table.heading(name)!r} is typically {median:,.4g} {UNITS[name][0].name}, which "
                f"is hard to believe; if it is {doubt.likely}, use {cure}"
            )
