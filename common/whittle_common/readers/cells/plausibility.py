"""Notes on values that make no sense as read, each naming the likely unit."""

from typing import NamedTuple

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.readers.cells.table import Table
from whittle_common.readers.formats.units import UNITS


class _Implausible(NamedTuple):
    low: float
    high: float
    """Between these, a column's median is not believable."""
    likely: str
    cure: str = ""
    """What to give, if not --unit."""
    despite_heading: bool = True


_IMPLAUSIBLE = {
    "rate_bps": (
        _Implausible(0, 1e3, "Mbit/s"),
        _Implausible(1e3, 1e5, "kbit/s", despite_heading=False),
        _Implausible(1e12, np.inf, "bit/s"),
    ),
    "snr_db": (
        _Implausible(70, np.inf, "linear"),
        _Implausible(-200, -60, "a gain", "--map gain_db=COLUMN"),
    ),
    "gain_db": (
        _Implausible(1, np.inf, "a path loss", "--map path_loss_db=COLUMN"),
        _Implausible(0, 1, "linear"),
    ),
    "path_loss_db": (_Implausible(-np.inf, 0, "a gain", "--map gain_db=COLUMN"),),
    "cpu_ghz": (_Implausible(50, np.inf, "MHz"),),
    "server_ghz": (_Implausible(500, np.inf, "MHz", despite_heading=False),),
    "power_dbm": (_Implausible(60, np.inf, "mW"),),
    "distance_m": (_Implausible(0, 2, "km", despite_heading=False),),
}


def check_plausible(table: Table, name: str, values: Floats) -> None:
    """`values` are in our unit. One that --unit gave is not checked."""
    telling = values[np.isfinite(values) & (values != 0)]
    if name in table.unit_flags or not len(telling):
        return
    median = float(np.median(telling))
    for rule in _IMPLAUSIBLE.get(name, ()):
        if rule.low < median < rule.high and (
            rule.despite_heading or name not in table.stated_units
        ):
            cure = rule.cure or f"--unit {name}={rule.likely}"
            table.notes.append(
                f"{table.heading(name)!r} is typically {median:,.4g} {UNITS[name][0].name}, which "
                f"is hard to believe; if it is {rule.likely}, use {cure}"
            )
