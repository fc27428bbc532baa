"""Columns of times, whether they are numbers or date-times."""

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_common.model.scenario import Scenario
from whittle_common.readers.dates import MICROSECONDS, holds_dates, read_moments
from whittle_common.readers.numbers import check_range, read_numbers
from whittle_common.readers.table import Table


def read_seconds(table: Table, name: str, scenario: Scenario) -> tuple[Floats, float]:
    """Seconds since the column's earliest time, and that time in seconds on the file's clock.

    For date-times and Unix time, that clock starts in 1970.
    """
    if holds_dates(table, name):
        [stamps_us] = read_moments(table, [name], scenario.date_order)
        return (stamps_us - stamps_us.min()) / MICROSECONDS, stamps_us.min() / MICROSECONDS
    times_s = read_numbers(table, name)
    check_range(table, name, times_s, -1e15, 1e15)
    first_s = float(times_s.min())
    # Rounding takes out the error that subtracting large times leaves.
    return np.round(times_s - first_s, 6), first_s
