"""Guesses what kind of table a file is, and which of its columns are ours."""

import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np

from whittle_common.readers.cells.times import unix_unit
from whittle_common.readers.formats.columns import DEVICES
from whittle_edge.inspection.survey import Column, Survey

Roles = dict[str, Column]

# For each of our columns, the words that stand for it, from the surest on.
_WORDS = {
    "arrival": (
        *("arriv", "submit", "generat(ion|ed at)", "releas", "creat", "start|begin"),
        *("time ?stamp|ts$", "date|time|t$|seconds$"),
    ),
    "end": (
        *("duration", "deadline|ddl|due", "departure", "end\\b|finish|stop|completion|deletion"),
        *("run ?time|time ?out|slo\\b|ttl", "exec\\w* time|latency"),
    ),
    "subtasks": (
        *("subtasks", "size", "tokens", "length|bytes|bits\\b", "cycles|work|flops"),
        *("delivered|energy", "instance|inst\\b|processors|cpus?\\b|gpus?\\b"),
    ),
    "user": (
        *("user", "vehicle|device|client|ue\\b", "src|source|station"),
        *("node|host|machine|app\\b|tenant|owner",),
    ),
    "time": ("time$", "time ?stamp|ts$", "date|time|t$|(milli|micro)?seconds$|ms$"),
    "rate_bps": ("rate bps", "(ul|up\\w*) .*(through|rate|bw)", "through|tput|bandwidth|.?bps"),
    "snr_db": ("snr db", "(ul|up\\w*) .*si?nr", "si?nr"),
    "gain_db": ("gain",),
    "path_loss_db": ("path ?loss|pl\\b",),
    "latitude": ("latitude$|lat$", "lat"),
    "longitude": ("longitude$|lon$|lng$", "lon|lng"),
    "x_m": ("x m$|x$",),
    "y_m": ("y m$|y$",),
}
_LINKS = ("rate_bps", "snr_db", "gain_db", "path_loss_db")
_PLACES = ("latitude", "longitude", "x_m", "y_m")
_OF_SITES = re.compile(r"site|station|tower|mast|cell|servers|parent")


def guess_kind(survey: Survey, path: str, given: Roles) -> str:
    """The flag that would take the file."""
    keys = {column.key for column in survey.columns} | set(given)
    if "arrival" in (*keys, *survey.sheet.meanings):
        return "tasks"
    if survey.sheet.meanings or is_phone_log(survey) or given.keys() & set(_LINKS):
        return "channel"
    found = _by_words(survey, ("time", *_PLACES, *_LINKS, "subtasks"), given)
    if "time" in found and found.keys() & set(_LINKS) and "subtasks" not in found:
        return "channel"
    if found.keys() >= {"latitude", "longitude"} or found.keys() >= {"x_m", "y_m"}:
        if "time" in found:
            return "movement"
        words = " ".join([*keys, Path(path).name.lower()])
        if _OF_SITES.search(words) and "user" not in words:
            return "sites"
        return "movement" if len(keys) == 2 and _is_a_walk(survey) else "devices"
    of_devices = {name.replace("_", "") for name in DEVICES} - {"user", "weight"}
    return "devices" if keys & of_devices and "time" not in found else "tasks"


def guess_roles(survey: Survey, kind: str, given: Roles) -> Roles:
    """`given` holds the columns that --map or the format has named."""
    if kind == "tasks":
        return _task_roles(survey, given)
    if kind == "channel":
        if is_phone_log(survey) or survey.sheet.meanings:
            return given
        roles = _by_words(survey, ("time", *_LINKS), given)
        links = [name for name in _LINKS if name in given] or [n for n in _LINKS if n in roles]
        return {name: column for name, column in roles.items() if name not in links[1:]}
    roles = _by_words(survey, _PLACES + ("time", "user") * (kind == "movement"), given)
    in_degrees = "latitude" in roles
    return {name: column for name, column in roles.items() if not (in_degrees and "_m" in name)}


def is_phone_log(survey: Survey) -> bool:
    keys = {column.key for column in survey.columns}
    return keys >= {"timestamp", "rsrp"} or keys >= {"timestamp", "level", "networktech"}


def _is_a_walk(survey: Survey) -> bool:
    """Whether each row lies much nearer to the next than to the middle of them all."""
    places = np.stack([column.values for column in survey.columns[:2]], axis=1)
    places = places[np.isfinite(places).all(axis=1)]
    if len(places) < 20:
        return False
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    return bool(2 * steps.mean() < np.linalg.norm(places - places.mean(axis=0), axis=1).mean())


def _by_words(survey: Survey, names: Iterable[str], given: Mapping[str, Column]) -> Roles:
    roles = dict(given)
    for name in names:
        fitting = [column for column in _free(survey, roles) if _may_be(name, column, survey.rows)]
        matches = (
            c for word in _WORDS[name] for c in fitting if re.search(rf"\b({word})", c.words)
        )
        if name not in roles and (column := next(matches, None)):
            roles[name] = column
    return roles


def _free(survey: Survey, roles: Roles) -> list[Column]:
    taken = {column.position for column in roles.values()}
    return [column for column in survey.columns if column.position not in taken]


def _may_be(name: str, column: Column, rows: int) -> bool:
    if name == "user":
        shared = 2 * column.distinct <= rows and column.holds != "date-times"
        return column.key == "user" or (shared and not column.missing)
    if name in ("arrival", "end", "time") and column.holds == "date-times":
        return True
    return column.holds == "numbers" and not re.search(r"\b(id|no|index)$", column.words)


def _task_roles(survey: Survey, given: Roles) -> Roles:
    ends = [name for name in ("duration", "deadline") if name in given]
    names = ("arrival", *["end"] * (not ends), "subtasks", *["user"] * (not survey.sheet.meanings))
    roles = _by_words(survey, names, given)

    def choose(name: str, merit: Callable[[Column], float]) -> None:
        """For a file whose headings say nothing, or that has none."""
        fitting = [c for c in _free(survey, roles) if _may_be(name, c, survey.rows) and merit(c)]
        if name not in roles and fitting:
            roles[name] = max(fitting, key=merit)

    def has_an_end(column: Column) -> bool:
        later = survey.columns[column.position + 1 :][:3]
        return any(_may_be("end", c, survey.rows) and _follows(c, column) for c in later)

    choose("arrival", lambda column: _like_a_clock(column) + has_an_end(column))
    if (arrival := roles.get("arrival")) and not survey.has_header and not ends:
        choose("end", lambda column: _follows(column, arrival))
    choose("subtasks", _like_a_size)
    if end := roles.pop("end", None):
        absolute = end.key == "deadline" and _share_after(end, roles.get("arrival")) == 1
        absolute |= end.key != "duration" and arrival is not None and _follows(end, arrival) > 0
        roles["deadline" if absolute else "duration"] = end
    if "subtasks" not in roles and "duration" in roles and roles["duration"].holds == "numbers":
        # A job's length is the only measure of its work that some traces have.
        roles = {"duration": roles["duration"], "subtasks": roles["duration"]} | roles
    return roles


def _counts_rows(column: Column) -> bool:
    return len(column.known) > 2 and bool((np.diff(column.known) == 1).all())


def _like_a_size(column: Column) -> float:
    """Sizes vary, and unlike times and serial numbers they are in no order."""
    if column.known.max() <= 0:
        return 0
    return 1 + (column.distinct > 1) + bool((np.diff(column.known) < 0).any())


def _like_a_clock(column: Column) -> float:
    """Dates beat numbers, and among either the earlier and the better ordered wins."""
    times = column.known[column.known > 0]
    if column.distinct < 2 or not len(times):
        return 0.1
    stamps = column.holds == "date-times" or unix_unit(times) is not None
    ordered = float((np.diff(column.known) >= 0).mean()) if len(column.known) > 1 else 0
    many = min(column.distinct / len(column.known), 0.1)
    return 2 * stamps + round(ordered, 1) + 5 * many - 0.9 * _counts_rows(column) + 0.2


def _share_after(column: Column, arrival: Column | None) -> float:
    both = np.zeros(0) if arrival is None else column.values - arrival.values
    return float((both[np.isfinite(both)] >= 0).mean()) if np.isfinite(both).any() else 0


def _follows(column: Column, arrival: Column) -> float:
    """How surely it is a later moment on the arrivals' clock, and no length of time."""
    share = _share_after(column, arrival)
    named = re.search(r"\b(end|finish|stop|completion|deletion|departure)", column.words)
    if column.holds == "date-times":
        return float(np.median(column.known) > 10**8 or bool(named)) * (share + 0.01)
    if named:
        return share + 0.01
    pairs = np.stack([column.values, arrival.values])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0) & (pairs[0] >= pairs[1])]
    if share < 0.8 or not np.ptp(pairs, axis=1).all():
        return 0
    return share if np.corrcoef(pairs).min() > 0.5 else 0
