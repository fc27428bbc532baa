"""Makes tasks of a table that counts each function's calls by the minute."""

import numpy as np

from whittle_common.base import limits
from whittle_common.base.errors import InputError
from whittle_common.model.records import TaskRows
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.names import read_names, refuse_totals
from whittle_common.readers.cells.numbers import in_units, read_numbers
from whittle_common.readers.cells.ordering import order_by
from whittle_common.readers.cells.table import Table
from whittle_common.readers.formats import source

_MINUTE_S = 60


def counted_calls(table: Table, scenario: Scenario) -> TaskRows:
    """A task for each call. The calls of one cell are spread evenly over its minute."""
    names, user = read_names(table, "user")
    minutes = [name for name in table.columns if name.startswith("minute ")]
    users, times_s, total = [], [], 0.0
    for number, name in enumerate(minutes):
        cells = np.nan_to_num(read_numbers(table.column(name), name, missing=("",)))
        table.refuse(name, (cells < 0) | (cells % 1 > 0), "is not a count of calls")
        if cells[-1]:
            refuse_totals(table, "user", [cells])
        if (total := total + cells.sum()) > source.ROWS:
            table.notes.append(
                f"read only the first {number:,} of {len(minutes):,} minutes, as more would pass "
                f"the limit of {source.ROWS:,} tasks; keep fewer rows to see a longer time"
            )
            break
        counts = cells.astype(np.int64)
        row = np.repeat(np.arange(len(counts)), counts)
        turn = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        users.append(user[row])
        times_s.append(_MINUTE_S * number + _MINUTE_S * turn / counts[row])
    if not sum(map(len, users)):
        raise InputError(f"{table.path} must count from 1 to {source.ROWS:,} calls")
    slot_s, duration_s = scenario.slot_seconds or 1, scenario.duration or _MINUTE_S
    table.notes.append(
        f"took the columns {table.heading(minutes[0])} to {table.heading(minutes[-1])} for calls "
        f"in each minute, spread evenly over it; a call is a task of size 1 with {duration_s:g} s "
        "(see --subtask-size and --duration)"
    )
    called, user = np.unique(np.concatenate(users), return_inverse=True)
    arrival = np.floor(in_units(np.concatenate(times_s), slot_s))
    slots, subtasks = np.ceil(
        [in_units(np.array(duration_s), slot_s), in_units(np.array(1.0), scenario.subtask_size)]
    )
    most = 2**53 if scenario.slots else limits.SLOTS
    if arrival.max() + slots > most or subtasks > limits.SUBTASKS:
        raise InputError(f"{table.path} needs a longer --slot-seconds, or a larger --subtask-size")
    order = order_by([arrival, user])
    first = arrival[order].astype(np.int64)
    return TaskRows(
        names=[names[number] for number in called.tolist()],
        user=user[order],
        arrival=first,
        deadline=first + int(slots) - 1,
        subtasks=np.full(len(first), int(subtasks)),
        saving_mj=np.full(len(first), np.nan),
    )
