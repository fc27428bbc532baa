"""Some of a table's rows."""

import dataclasses
import itertools

from whittle_common.base.arrays import Bools
from whittle_common.readers.table import BETWEEN_CELLS, Table


def only(table: Table, rows: Bools) -> Table:
    """At least one must be kept. Notes still go to the whole."""
    columns = {
        name: BETWEEN_CELLS.join(itertools.compress(table.cells(name), rows))
        for name in table.columns
    }
    return dataclasses.replace(table, columns=columns, row_numbers=table.row_numbers[rows])
