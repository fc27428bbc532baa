"""Reads a trace of tasks into slots and subtasks."""

import re

import numpy as np

from whittle_common.base import limits
from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.records import TaskRows
from whittle_common.model.scenario import DEFAULT_USERS, Scenario
from whittle_common.readers.cells.dates import (
    MICROSECONDS,
    holds_dates,
    read_clock_seconds,
    read_moments,
)
from whittle_common.readers.cells.names import names_users, read_names, refuse_totals
from whittle_common.readers.cells.numbers import check_range, in_units, read_numbers, unit_of
from whittle_common.readers.cells.opening import open_table
from whittle_common.readers.cells.ordering import order_by
from whittle_common.readers.cells.table import Table
from whittle_common.readers.cells.times import clock_unit, note_day_numbers, since, unix_unit
from whittle_common.readers.devices import read_quantity
from whittle_common.readers.formats.layouts import CALL_COUNTS
from whittle_common.readers.tasks.call_counts import counted_calls

# Slots are worked out in floats, which count exactly up to here.
_LAST_COUNTABLE_SLOT = 2**53
_AN_END = re.compile(r"end|finish|complet|stop", re.IGNORECASE)


def read_tasks(scenario: Scenario) -> TaskRows:
    """The rows of `scenario.tasks`, in an order that does not depend on the file's."""
    table = open_table(scenario, "tasks", may_lack=("weight",) if scenario.devices else ())
    if table.layout and table.layout.in_seconds:
        scenario = scenario.replace(slot_seconds=scenario.slot_seconds or 1)
    elif table.layout and table.layout.ours:
        scenario = _in_slots_and_subtasks(table, scenario)
    read = counted_calls if table.layout is CALL_COUNTS else _tasks
    return table.parse(lambda rows: read(rows, scenario))


def _in_slots_and_subtasks(table: Table, scenario: Scenario) -> Scenario:
    """The scales in the scenario of a run that is given back are those of its original file."""
    if scenario.subtask_size != 1:
        table.remarks.notes.append("is a run's own table, to which --subtask-size does not apply")
    slots = scenario.duration and in_units(np.array(scenario.duration), scenario.slot_seconds or 1)
    duration = None if slots is None else float(np.ceil(slots))
    return scenario.replace(slot_seconds=None, subtask_size=1, duration=duration)


def _tasks(table: Table, scenario: Scenario) -> TaskRows:
    table.require("arrival")
    table.require("subtasks")
    if _AN_END.match(heading := table.heading("arrival")) and "arrival-" not in table.positions:
        table.notes.append(
            f"{heading!r} seems to say when a task ended; "
            f"its arrival would be --map arrival={heading}-DURATION"
        )
    ends = _end_columns(table, scenario)
    if scenario.slot_seconds is None:
        _check_slots(table, ["arrival", *ends])
    names, user = read_names(table, "user") if names_users(table) else (None, None)

    moments = _moments(table, [name for name in ("arrival", *ends) if name != "duration"], scenario)
    arrival = np.floor(in_units(moments["arrival"], scenario.slot_seconds or 1))
    deadline = _deadlines(table, ends, moments, arrival, scenario)
    users = len(names) if names else 1 if scenario.devices else scenario.users or DEFAULT_USERS
    _check_length(table, ends, arrival, deadline, max(users, scenario.users or 1), scenario)

    subtasks = _subtasks(table, scenario.subtask_size)
    saving_mj = np.full(len(table), np.nan)
    if "saving_mj" in table:
        saving_mj = read_numbers(table, "saving_mj", missing=("",))
        check_range(table, "saving_mj", saving_mj, -limits.SAVING_MJ, limits.SAVING_MJ)
    weight = read_quantity(table, "weight") if "weight" in table else None
    # In a run's own table, a user's tasks of one slot are in the order in which it took them up.
    ours = table.layout and table.layout.ours
    turn = _repeats_before(arrival * users + user) if ours and user is not None else None
    keys = (moments["arrival"], turn, deadline - arrival, subtasks, saving_mj, user, weight)
    order = order_by([key for key in keys if key is not None])
    return TaskRows(
        names=names,
        user=None if user is None else user[order],
        arrival=arrival[order].astype(np.int64),
        deadline=deadline[order].astype(np.int64),
        subtasks=subtasks[order].astype(np.int64),
        saving_mj=saving_mj[order],
        weight=None if weight is None else weight[order],
    )


def _repeats_before(keys: Floats) -> Ints:
    """For each row, how many earlier rows have its key."""
    order, counts = np.argsort(keys, kind="stable"), np.zeros(len(keys), np.int64)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


def _end_columns(table: Table, scenario: Scenario) -> list[str]:
    """The columns that say when a task ends: none under --duration."""
    mapped = [name for name in ("duration", "deadline") if name in table.mapped]
    flags = [f"--map {name}" for name in mapped] + ["--duration"] * (scenario.duration is not None)
    if len(flags) > 1:
        raise InputError(f"{' and '.join(flags)} each say when a task ends; keep one")
    if flags:
        if "duration" in table and "duration" not in mapped:
            table.notes.append(f"ignored the column of durations, as {flags[0]} is given")
        return mapped
    table.require("duration", "deadline", hint=", or give every task one with --duration")
    return [name for name in ("duration", "deadline") if name in table]


def _moments(table: Table, names: list[str], scenario: Scenario) -> dict[str, Floats]:
    """Arrivals and deadlines since the start of slot 0: in seconds if slots have a length."""
    if holds_dates(table, "arrival"):
        if scenario.slot_seconds is None:
            raise table.fault("arrival", 0, "is not a slot; date-times need --slot-seconds")
        stamps_us = read_moments(table, names, scenario.date_order)
        return {
            name: (column - stamps_us[0].min()) / MICROSECONDS
            for name, column in zip(names, stamps_us, strict=True)
        }
    moments = {name: _times(table, name, scenario) for name in names}
    if (earliest := moments["arrival"].min()) < 0:
        table.notes.append(f"counted from the earliest arrival, at {earliest:g}")
        moments = {name: values - earliest for name, values in moments.items()}
    if scenario.slot_seconds is None:
        return moments
    # Both are read off one clock, so a unit that either states holds for the two.
    stated = [name for name in names if name in table.stated_units]
    lead = "arrival" if unix_unit(moments["arrival"]) else (stated or names)[0]
    clock, is_unix = clock_unit(table, lead, moments[lead])
    units = {
        name: unit_of(table, name) if name in stated and name != lead else clock for name in names
    }
    table.units.update({name: table.units[lead] for name in names if name not in stated})
    if is_unix:
        first = moments["arrival"].min() / units["arrival"].per
        table.notes.append("counted the Unix time from the earliest arrival")
        origins = {name: first * unit.per / unit.times for name, unit in units.items()}
        origins |= {name: moments["arrival"].min() for name in names if units[name] is clock}
        return {name: since(moments[name], origins[name], units[name]) for name in names}
    if not stated:
        note_day_numbers(table, np.concatenate(list(moments.values())))
    return {name: units[name].convert(moments[name]) for name in names}


def _times(table: Table, name: str, scenario: Scenario) -> Floats:
    """As the file has them."""
    values = read_numbers(table, name)
    # What ended early in a trace may have arrived before its start.
    if name != "arrival" or "arrival-" not in table.positions:
        table.refuse(name, values < 0, "is negative")
    if scenario.slot_seconds is None:
        table.units[name] = "slots"
        values = in_units(values, 1)
        broken = values != np.rint(values)
        table.insist(name, broken, "is not a whole slot; times in seconds need --slot-seconds")
    return values


def _check_slots(table: Table, names: list[str]) -> None:
    """Without --slot-seconds times count slots, which holds only if they are all in one unit."""
    units = {table.stated_units[name].name for name in names if name in table.stated_units}
    if len(units) > 1 or any(name in table.unit_flags for name in names):
        raise InputError(
            f"{table.path} has times in {' and '.join(sorted(units))}, which need --slot-seconds"
        )
    if units:
        table.notes.append(f"took 1 {units.pop()} for a slot, as --slot-seconds is not given")


def _deadlines(
    table: Table, ends: list[str], moments: dict[str, Floats], arrival: Floats, scenario: Scenario
) -> Floats:
    slot_length = scenario.slot_seconds or 1
    candidates: list[Floats] = []
    if ends != ["deadline"]:
        slots = np.ceil(in_units(_durations(table, scenario), slot_length))
        candidates.append(arrival + np.clip(slots, 1, 1e18) - 1)
    if "deadline" in ends:
        table.refuse(
            "deadline",
            moments["deadline"] < moments["arrival"],
            "is before its arrival; a column that counts from the arrival is --map duration=COLUMN",
        )
        candidates.append(np.floor(in_units(moments["deadline"], slot_length)))
        table.insist(
            "deadline",
            candidates[0] != candidates[-1],
            "disagrees with the duration; choose with --map deadline=deadline or duration=duration",
        )
    return candidates[0]


def _durations(table: Table, scenario: Scenario) -> Floats:
    if scenario.duration is not None:
        if scenario.slot_seconds is None and scenario.duration % 1:
            raise InputError(
                f"--duration {scenario.duration:g} is not a whole number of slots; "
                "a duration in seconds needs --slot-seconds"
            )
        return np.full(len(table), scenario.duration)
    if scenario.slot_seconds is not None and holds_dates(table, "duration"):
        durations = read_clock_seconds(table, "duration")
    else:
        durations = _times(table, "duration", scenario)
        if scenario.slot_seconds is not None:
            durations = unit_of(table, "duration").convert(durations)
            clock = table.units["arrival"].split()[-1]
            if clock not in ("s", "date-time") and "duration" not in table.stated_units:
                table.notes.append(
                    f"read {table.heading('duration')!r} as seconds; "
                    f"if it is in {clock} like the arrivals, use --unit duration={clock}"
                )
    if not (table.layout and table.layout.in_seconds):
        table.refuse("duration", durations == 0, "leaves no time; a duration must be above 0")
    return durations


def _check_length(
    table: Table, ends: list[str], arrival: Floats, deadline: Floats, users: int, scenario: Scenario
) -> None:
    """Refuse a trace that asks for a longer run than the limits allow."""
    last = int(deadline.argmax())
    slots = deadline[last] + 1
    most = _LAST_COUNTABLE_SLOT if scenario.slots else min(limits.SLOTS, limits.USER_SLOTS // users)
    if slots <= most:
        return
    if scenario.slots or slots > limits.SLOTS:
        excess = f"past the limit of {limits.SLOTS:,}"
    else:
        excess = (
            f"which for {users:,} users is past the limit of {limits.USER_SLOTS:,} users x slots"
        )
    if scenario.slot_seconds is None and (unix := unix_unit(arrival)):
        raise table.fault("arrival", last, f"is Unix time in {unix.name}; give --slot-seconds")
    # With date-times the mistake may as well be in the earliest row, which sets slot 0.
    first_row = table.row(int(arrival.argmin()))
    raise table.fault(
        ends[0] if ends and arrival[last] < most else "arrival",
        last,
        f"needs a run of {slots:,.15g} slots, {excess} (the earliest arrival is in "
        f"{first_row}); correct it, raise --slot-seconds, name the unit as in --unit arrival=ms, "
        "or stop early with --slots",
    )


def _subtasks(table: Table, subtask_size: float) -> Floats:
    sizes = read_numbers(table, "subtasks")
    check_range(table, "subtasks", sizes, 0, np.inf)
    if "user" in table:
        refuse_totals(table, "user", [sizes])
    subtasks = np.ceil(in_units(sizes, subtask_size))
    table.insist(
        "subtasks",
        subtasks > limits.SUBTASKS,
        f"makes more than the limit of {limits.SUBTASKS:,} subtasks; raise --subtask-size",
    )
    return subtasks
