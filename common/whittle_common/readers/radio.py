"""Reads measured radio logs: G-NetTrack, Mahimahi and plain tables."""

import dataclasses
import re
from collections import Counter

import numpy as np

from whittle_common.base.arrays import Floats, Ints
from whittle_common.base.errors import InputError
from whittle_common.model.records import RadioLog
from whittle_common.model.scenario import Scenario
from whittle_common.readers.cells.bulk import distinct_cells, plain_decimals
from whittle_common.readers.cells.names import read_names
from whittle_common.readers.cells.numbers import check_range, read_numbers
from whittle_common.readers.cells.opening import open_source, read_table
from whittle_common.readers.cells.plausibility import check_plausible
from whittle_common.readers.cells.table import Table, log
from whittle_common.readers.cells.times import read_seconds
from whittle_common.readers.formats import columns
from whittle_common.readers.formats.folders import separate_tables
from whittle_common.readers.formats.header import MISSING
from whittle_common.readers.formats.remarks import Reading, Remarks, announce
from whittle_common.readers.formats.sheet import BETWEEN_CELLS
from whittle_common.readers.resample import delivery_rates, resample

TOTAL_SLOTS = 50_000_000
HOLD_S = 10

# What a macro cell is taken to transmit on the signal that the phone measures. In 4G and 5G that
# is one of 1,200 subcarriers sharing 46 dBm; in 3G the pilot, a tenth of 43 dBm; in 2G the carrier.
REFERENCE_DBM = 15.2
_OLDER_REFERENCE_DBM = {
    **dict.fromkeys(("3G", "UMTS", "WCDMA", "HSPA", "HSPA+", "HSDPA", "HSUPA"), 33.0),
    **dict.fromkeys(("2G", "GSM", "GPRS", "EDGE"), 43.0),
}
_REPORTABLE_DBM = (-156, -20)

_NO_SIGNAL_DB = -200
_QUANTITIES = {
    "snr_db": (-np.inf, 300),
    "gain_db": (-np.inf, 300),
    "rate_bps": (0, 1e15),
    "path_loss_db": (-300, np.inf),
}
_MILLISECOND = re.compile(r"[ \t]*\d{0,15}[ \t]*")
_MAHIMAHI = re.compile(r"\s*\d+[ \t]*(\n\s*\d+[ \t]*(\n|$)|\s*$)")


def read_radio(scenario: Scenario) -> list[RadioLog]:
    """The logs in `scenario.channel`, by file name and then by user."""
    if scenario.channel is None:
        raise InputError("no --channel was given")
    wanted = columns.Wanted.of(scenario, "channel", may_lack=columns.RADIO)
    handled: Counter[str] = Counter()
    notes: list[str] = []
    logs = []
    owners: dict[str, str] = {}
    slots = 0
    for path in separate_tables(scenario.channel, "radio log", handled):
        for found in _read_file(path, wanted, scenario, handled, notes):
            if found.user is not None and owners.setdefault(found.user, path) != path:
                raise InputError(f"{owners[found.user]} and {path} both log {found.user!r}")
            if (slots := slots + len(found.values)) > TOTAL_SLOTS:
                raise InputError(
                    f"the logs in {scenario.channel} span more than the limit of "
                    f"{TOTAL_SLOTS:,} slots in all; use fewer, or raise --slot-seconds"
                )
            logs.append(found)
    counts = [f"{count:,} {what}" for what, count in handled.items() if count]
    if counts or notes:
        log.warning("%s: %s", scenario.channel, "; ".join(counts + list(dict.fromkeys(notes))))
    return logs


def _read_file(
    path: str, wanted: columns.Wanted, scenario: Scenario, handled: Counter[str], notes: list[str]
) -> list[RadioLog]:
    source = open_source(path, scenario)
    if isinstance(source.content, str) and is_mahimahi(source.content):
        remarks = Remarks(path, scenario.skip_bad_rows)
        times_ms = _mahimahi_times_ms(source.content, remarks)
        notes += remarks.lines()
        announce(Reading(path, "Mahimahi trace", len(times_ms), remarks.skipped))
        handled["backward time(s) put in order"] += int((np.diff(times_ms) < 0).sum())
        rates_bps = delivery_rates(path, times_ms, scenario.slot_seconds or 1)
        return [RadioLog(None, "rate_bps", rates_bps)]
    table = read_table(source, wanted, scenario)
    if _signal_column(table):
        table = dataclasses.replace(table, format="G-NetTrack log")
    logs, counts = table.parse(lambda rows: _logs(rows, scenario), notes)
    handled.update(counts)
    return logs


def is_mahimahi(text: str) -> bool:
    return bool(_MAHIMAHI.match(text))


def _signal_column(table: Table) -> str | None:
    """In a phone's log, its signal: Level as the app writes it, or RSRP as it was published."""
    quantities = (name for name in _QUANTITIES if name != "path_loss_db" or name in table.mapped)
    if "timestamp" not in table or any(name in table for name in quantities):
        return None
    if "rsrp" in table:
        return "rsrp"
    from_the_app = "level" in table and ("networktech" in table or "networkmode" in table)
    return "level" if from_the_app else None


def _logs(table: Table, scenario: Scenario) -> tuple[list[RadioLog], Counter[str]]:
    handled: Counter[str] = Counter()
    if signal := _signal_column(table):
        quantity, times_s = "gain_db", read_seconds(table, "timestamp", scenario)[0]
        values = _phone_gain_db(table, signal, times_s, handled)
    else:
        column = _quantity(table)
        times_s, _ = read_seconds(table, "time" if "time" in table else "timestamp", scenario)
        quantity = column.replace("path_loss", "gain")
        values = _plain_values(table, column, handled)

    logs = []
    for user, rows in _rows_by_user(table):
        if np.isnan(values[rows]).all():
            whose = f" for {user!r}" if user else ""
            raise InputError(f"{table.path} has no usable reading{whose}")
        handled["repeated time(s) averaged"] += len(rows) - len(np.unique(times_s[rows]))
        handled["backward time(s) put in order"] += int((np.diff(times_s[rows]) < 0).sum())
        slot_seconds, decibels = scenario.slot_seconds or 1, quantity != "rate_bps"
        per_slot = resample(
            table.path, times_s[rows], values[rows], slot_seconds, decibels=decibels
        )
        logs.append(RadioLog(user, quantity, per_slot))
    return logs, handled


def _quantity(table: Table) -> str:
    present = [name for name in _QUANTITIES if name in table]
    candidates = [name for name in present if name in table.mapped] or (
        [name for name in present if name != "path_loss_db"] or present
    )
    if not candidates or not ("time" in table or "timestamp" in table):
        raise InputError(
            f"{table.path} is not a G-NetTrack log, a Mahimahi trace, or a table of time and one "
            f"of {', '.join(_QUANTITIES)}; {columns.listing(table.header)}; name yours as in "
            "--map time=COLUMN,rate_bps=COLUMN"
        )
    if len(candidates) > 1:
        raise InputError(
            f"{table.path} has {' and '.join(candidates)}; "
            f"choose one, as with --map {candidates[0]}={candidates[0]}"
        )
    return candidates[0]


def _rows_by_user(table: Table) -> list[tuple[str | None, Ints]]:
    if "user" not in table:
        return [(None, np.arange(len(table)))]
    names, user = read_names(table, "user")
    groups = np.split(np.argsort(user, kind="stable"), np.cumsum(np.bincount(user))[:-1])
    return list(zip(names, groups, strict=True))


def _plain_values(table: Table, quantity: str, handled: Counter[str]) -> Floats:
    values = read_numbers(
        table, quantity, missing=MISSING, outage=quantity in ("snr_db", "gain_db")
    )
    check_range(table, quantity, values, *_QUANTITIES[quantity])
    check_plausible(table, quantity, values)
    if quantity == "path_loss_db":
        values = -values
    sentinel = np.isfinite(values) & (values <= _NO_SIGNAL_DB)
    handled["missing value(s) bridged by the reading before"] += int(np.isnan(values).sum())
    handled[f"value(s) of {_NO_SIGNAL_DB} dB or less taken for an outage"] += int(sentinel.sum())
    return np.where(sentinel, -np.inf, values)


def _phone_gain_db(table: Table, signal: str, times_s: Floats, handled: Counter[str]) -> Floats:
    """The downlink's path gain, which by reciprocity is the uplink's."""
    rsrp_dbm = read_numbers(table, signal, missing=MISSING)
    table.units[signal] = "dBm"
    reference_dbm = np.full(len(table), REFERENCE_DBM)
    for column in ("networktech", "networkmode"):
        if column in table:
            modes, rows = distinct_cells(table.columns[column])
            older = [_OLDER_REFERENCE_DBM.get(mode.strip().upper(), np.nan) for mode in modes]
            stated_dbm = np.array(older)[rows]
            reference_dbm = np.where(np.isnan(stated_dbm), reference_dbm, stated_dbm)
    read = (rsrp_dbm >= _REPORTABLE_DBM[0]) & (rsrp_dbm <= _REPORTABLE_DBM[1])
    gain_db = np.where(read, rsrp_dbm - reference_dbm, np.nan)
    if read.any():
        # Phones lose the reading for a few seconds at a handover while their traffic flows on.
        read_s = np.append(0.0, np.sort(times_s[read]))
        silent_s = times_s - read_s[np.searchsorted(read_s, times_s, side="right") - 1]
        gain_db[silent_s > HOLD_S] = -np.inf
    what = "missing or sentinel RSRP value(s)"
    handled[f"{what} bridged by the reading before"] += int(np.isnan(gain_db).sum())
    handled[f"{what} taken for an outage"] += int(np.isinf(gain_db).sum())
    return gain_db


def _mahimahi_times_ms(text: str, remarks: Remarks) -> Floats:
    times_ms = plain_decimals(text.strip().replace("\n", BETWEEN_CELLS), ".")
    if times_ms is None or "." in text or "-" in text or times_ms.max() >= 1e15:
        lines = text.split("\n")
        for number, line in enumerate(lines, 1):
            if not _MILLISECOND.fullmatch(line):
                problem = "is not the whole number of milliseconds that a Mahimahi trace holds"
                remarks.bad_row(number, "not a millisecond", f"{line[:40]!r} {problem}", "line")
                lines[number - 1] = ""
        times_ms = np.fromiter(map(float, " ".join(lines).split()), np.float64)
    if not times_ms.any():
        raise InputError(f"{remarks.path}: a Mahimahi trace must end after millisecond 0")
    return times_ms
