"""Guesses what kind of table a file is, and which of its columns are ours.

A heading counts only if the values under it fit. Values alone count only where they are telling.
"""

import itertools
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.model.geography import Places
from whittle_common.readers.cells.times import unix_unit
from whittle_common.readers.formats.columns import DEVICES
from whittle_common.readers.formats.layouts import THROUGHPUT
from whittle_edge.inspection.survey import Column, Survey

Roles = dict[str, Column]

_FINISH = r"end(ed)?\b|endtime|finish|stop|complet|done|deletion|departure"
_LENGTH = r"duration|run ?time|elapsed|(exec|service|process|response|wall)\w* time"
_SIZE = ("subtasks", "size", "tokens", "length|bytes|bits\\b", "cycles|work|flops")
# For each of our columns, the words that stand for it, from the surest on.
_WORDS = {
    "arrival": (
        *("arriv", "submi", "generat(ion|ed at)", "releas", "creat", "start|begin"),
        *("time ?stamp|ts\\b", "date|time|t( m?s)?$|seconds$"),
    ),
    "end": ("duration", "deadline|ddl|due", _FINISH, f"{_LENGTH}|time ?out|slo\\b|ttl", "latency"),
    "finish": (_FINISH,),
    "length": (_LENGTH, "latency"),
    "subtasks": (*_SIZE, "delivered|energy", "instance|inst\\b|processors|cores|cpus?\\b|gpus?\\b"),
    "user": (
        *("user|uid", "vehicle|device|client|ue\\b", "src|source|station"),
        *("node|host|machine|app\\b|tenant|owner",),
    ),
    "time": ("time$", "time ?stamp|ts\\b", "date|time|t( m?s)?$|(milli|micro)?seconds$|ms$"),
    "rate_bps": ("rate bps", "(ul|up\\w*) .*(through|rate|bw)", "through|tput|bandwidth|.?bps"),
    "snr_db": ("snr db", "(ul|up\\w*) .*si?nr", "si?nr"),
    "gain_db": ("gain",),
    "path_loss_db": ("path ?loss|pl\\b",),
    "latitude": ("^(latitude|lat)$", "latitude|lat\\b"),
    "longitude": ("^(longitude|lon|lng)$", "longitude|long?\\b|lng"),
    "x_m": ("^x( m)?$", "x m$|x$|easting"),
    "y_m": ("^y( m)?$", "y m$|y$|northing"),
}
_LINKS = ("rate_bps", "snr_db", "gain_db", "path_loss_db")
_PAIRS = (("latitude", "longitude"), ("x_m", "y_m"))
_OF_SITES = re.compile(r"site|station|tower|mast|cell|servers|parent")
_ENOUGH_ROWS = 8
"""With fewer, two columns rise together by chance."""


def guess_kind(survey: Survey, path: str, given: Roles) -> str | None:
    """The flag that would take the file, or None if too little speaks for any."""
    keys = {column.key for column in survey.columns} | set(given)
    if layout := survey.table.layout:
        first = survey.columns[0]
        doubtful = layout is THROUGHPUT and (first.ascending < 0.9 or _degrees(survey, {}))
        return None if doubtful else layout.kind
    if "arrival" in keys or given.keys() & {"subtasks", "duration", "deadline"}:
        return "tasks"
    if _is_phone_log(survey) or given.keys() & set(_LINKS):
        return "channel"
    found = _by_words(survey, ("time", *itertools.chain(*_PAIRS), *_LINKS, "subtasks"), given)
    if "time" in found and found.keys() & set(_LINKS) and "subtasks" not in found:
        return "channel"
    timed = "time" in found or any(map(_is_stamp, survey.columns))
    if any(found.keys() >= set(pair) for pair in _PAIRS):
        words = " ".join([*keys, Path(path).name.lower()])
        if "time" not in found and _OF_SITES.search(words) and "user" not in words:
            return "sites"
        return "movement" if timed or (len(keys) == 2 and _is_a_walk(survey)) else "devices"
    if keys & {name.replace("_", "") for name in DEVICES} - {"user", "weight"} and not timed:
        return "devices"
    if _speak_for_tasks(_task_roles(survey, given)):
        return "tasks"
    return "movement" if timed and _degrees(survey, {}) else None


def guess_roles(survey: Survey, kind: str, given: Roles) -> Roles:
    """`given` holds the columns that --map has named. Raises where the file leaves it open."""
    if survey.table.layout or (kind == "channel" and _is_phone_log(survey)):
        return given
    if kind == "tasks":
        return _task_roles(survey, given)
    roles = _by_words(survey, ("time",) * (kind in ("channel", "movement")), given)
    if kind == "channel":
        roles = _by_words(survey, _LINKS, roles)
        links = [name for name in _LINKS if name in given] or [n for n in _LINKS if n in roles]
        roles = {name: column for name, column in roles.items() if name not in links[1:]}
    else:
        roles = _with_places(survey, kind, roles)
    if kind in ("channel", "movement"):
        unheaded = not survey.table.headed
        _choose(survey, roles, "time", lambda c: (unheaded or _is_stamp(c)) * _like_a_clock(c))
    return roles


def is_headed_as(name: str, column: Column) -> bool:
    """Whether its heading speaks for the role, and not only its values."""
    words = _WORDS.get("end" if name in ("duration", "deadline") else name, ())
    return any(_says(word, column) for word in words)


def _is_phone_log(survey: Survey) -> bool:
    keys = {column.key for column in survey.columns}
    return keys >= {"timestamp", "rsrp"} or keys >= {"timestamp", "level", "networktech"}


def _says(word: str, column: Column) -> bool:
    return bool(re.search(rf"\b({word})", column.words))


def _by_words(survey: Survey, names: Iterable[str], given: Roles) -> Roles:
    roles = dict(given)
    for name in names:
        fitting = _fitting(survey, roles, name)
        matches = (c for word in _WORDS[name] for c in fitting if _says(word, c))
        if name not in roles and (column := next(matches, None)):
            roles[name] = column
    return roles


def _choose(survey: Survey, roles: Roles, name: str, merit: Callable[[Column], float]) -> None:
    """By the values, where no heading has settled it."""
    if name not in roles and (fitting := list(filter(merit, _fitting(survey, roles, name)))):
        roles[name] = max(fitting, key=merit)


def _fitting(survey: Survey, roles: Roles, name: str) -> list[Column]:
    taken = {column.position for column in roles.values()}
    free = (c for c in (*survey.derived, *survey.columns) if c.position not in taken)
    return [column for column in free if _may_be(name, column, len(survey.table))]


def _may_be(name: str, column: Column, rows: int) -> bool:
    if name == "user":
        shared = 2 * column.distinct <= rows and column.holds != "date-times" and not column.missing
        return column.holds != "nothing" and (column.key == "user" or shared)
    if not len(known := column.known) or re.search(r"\b(id|no|index)$", column.words):
        return False
    if name in ("arrival", "time") and _says(
        f"{_FINISH}|{_LENGTH}|deadline|wait|time ?out", column
    ):
        return False
    if name in ("arrival", "time", "end", "finish", "length"):
        return bool(np.median(known) >= 0) or name == "time"
    if column.holds != "numbers":
        return False
    if name == "subtasks":
        return column.key == name or bool(np.median(known) >= 0 and set(known[:1000]) - {0, 1})
    return bool(np.median(np.abs(known)) <= {"latitude": 90, "longitude": 180}.get(name, np.inf))


def _with_places(survey: Survey, kind: str, roles: Roles) -> Roles:
    for pair in sorted(_PAIRS, key=lambda pair: pair[0] not in roles):
        if (found := _by_words(survey, pair, roles)).keys() >= set(pair):
            first, name = found[pair[0]], pair[0]
            rival = _by_words(survey, pair, {f"_{n}": c for n, c in found.items()}).get(name)
            if rival and name not in roles and not _says(_WORDS[name][0], first):
                raise InputError(
                    f"{survey.table.path} has several positions in a row, as {first.heading!r} and "
                    f"{rival.heading!r}; give each fix a row, or choose one with "
                    f"--map {pair[0]}=COLUMN,{pair[1]}=COLUMN"
                )
            # The reader of movement has better evidence, in the speeds.
            if name == "x_m" and name not in roles and kind != "movement" and first.key != "xm":
                places = Places(first.values, found["y_m"].values)
                if places.could_be_degrees(within=1):
                    swap = bool(np.abs(found["y_m"].known).max() > 90)
                    return roles | dict(
                        zip(_PAIRS[0][:: 1 if swap else -1], (first, found["y_m"]), strict=True)
                    )
            return found
    if not (columns := _degrees(survey, roles)):
        return roles
    north, east = sorted(columns, key=lambda column: np.median(np.abs(column.known)))
    if np.median(np.abs(east.known)) <= 90:
        one, other = (column.mapped_as for column in columns)
        raise InputError(
            f"I cannot tell which of the columns {one} and {other} is the latitude; say "
            f"--map latitude={one},longitude={other} or the reverse"
        )
    return roles | {"latitude": north, "longitude": east}


def _degrees(survey: Survey, roles: Roles) -> tuple[Column, Column] | None:
    """Two columns side by side whose values are those of places in one region."""
    columns = [c for c in _fitting(survey, roles, "longitude") if abs(np.median(c.known)) > 0.05]
    for one, other in itertools.pairwise(columns):
        fine = all(
            (np.abs(c.known * 10 - np.rint(c.known * 10)) > 1e-6).any() for c in (one, other)
        )
        if fine and Places(one.values, other.values).could_be_degrees(within=0.3):
            return one, other
    return None


def _is_a_walk(survey: Survey) -> bool:
    """Whether each row lies much nearer to the next than to the middle of them all."""
    places = np.stack([column.values for column in survey.columns[:2]], axis=1)
    places = places[np.isfinite(places).all(axis=1)]
    if len(places) < 20:
        return False
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    return bool(2 * steps.mean() < np.linalg.norm(places - places.mean(axis=0), axis=1).mean())


def _task_roles(survey: Survey, given: Roles) -> Roles:
    ended = bool(given.keys() & {"duration", "deadline"})
    roles = _by_words(survey, ["arrival"], given)
    if "arrival" not in roles:
        found = _by_words(survey, ["finish", *["length"] * (not ended)], roles)
        if "finish" in found and (length := found.get("length") or given.get("duration")):
            roles |= {"arrival": found["finish"].joined("-", length), "duration": length}
            ended = True
    roles = _by_words(survey, [*["end"] * (not ended), "subtasks", "user"], roles)

    def has_an_end(column: Column) -> bool:
        later = survey.columns[column.position + 1 :][:3]
        return any(len(c.known) and _follows(c, column) for c in later)

    _choose(survey, roles, "arrival", lambda c: _like_a_clock(c) + 2 * has_an_end(c))
    if (arrival := roles.get("arrival")) and not survey.table.headed and not ended:
        _choose(survey, roles, "end", lambda column: _follows(column, arrival))
    if end := roles.pop("end", None):
        absolute = end.key == "deadline" and _share_after(end, arrival) == 1
        absolute |= end.key != "duration" and arrival is not None and _follows(end, arrival) > 0
        roles["deadline" if absolute else "duration"] = end
    if "subtasks" not in roles and "duration" in roles and roles["duration"].holds == "numbers":
        # A job's length is the only measure of its work that some traces have.
        return roles | {"subtasks": roles["duration"]}
    _choose(survey, roles, "subtasks", _like_a_size)
    return roles


def _speak_for_tasks(roles: Roles) -> bool:
    """An arrival and an end, or an arrival and what is surely a size."""
    if not (arrival := roles.get("arrival")):
        return False
    end, size = roles.get("deadline") or roles.get("duration"), roles.get("subtasks")
    if not (is_headed_as("arrival", arrival) or is_headed_as("finish", arrival)):
        return "deadline" in roles and _is_stamp(arrival) + (len(arrival.known) >= _ENOUGH_ROWS) > 0
    surely = any(_says(word, arrival) for word in _WORDS["arrival"][:-2])
    sized = size and (is_headed_as("subtasks", size) if surely else _says("|".join(_SIZE), size))
    timed = (
        surely or _is_stamp(arrival) or arrival.ascending > 0.6 or is_headed_as("finish", arrival)
    )
    return timed and bool(sized or (end and (surely or not _says("latency", end))))


def _is_stamp(column: Column) -> bool:
    return column.holds == "date-times" or unix_unit(column.known[column.known > 0]) is not None


def _like_a_size(column: Column) -> float:
    """Sizes vary, and unlike times and serial numbers they are in no order."""
    if _is_stamp(column):
        return 0
    return 1 + (column.ascending < 1) + column.distinct / len(column.known)


def _like_a_clock(column: Column) -> float:
    """Dates beat numbers, which must be in order. Among either, the better ordered wins."""
    if column.distinct < 2 or not (_is_stamp(column) or column.ascending > 0.9):
        return 0
    counts_rows = len(column.known) > 2 and bool((np.diff(column.known) == 1).all())
    many = min(column.distinct / len(column.known), 0.1)
    return 2 * _is_stamp(column) + round(column.ascending, 1) + 5 * many - 0.9 * counts_rows + 0.2


def _share_after(column: Column, arrival: Column | None) -> float:
    both = np.zeros(0) if arrival is None else column.values - arrival.values
    return float((both[np.isfinite(both)] >= 0).mean()) if np.isfinite(both).any() else 0


def _follows(column: Column, arrival: Column) -> float:
    """How surely it is a later moment on the arrivals' clock, and no length of time."""
    share, named = _share_after(column, arrival), _says(_FINISH, column)
    if column.holds == "date-times":
        return float(np.median(column.known) > 10**8 or named) * (share + 0.01) * (share > 0.5)
    if named:
        return share + 0.01
    pairs = np.stack([column.values, arrival.values])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0) & (pairs[0] >= pairs[1])]
    if share < 0.8 or not np.ptp(pairs, axis=1).all():
        return 0
    near = np.median(pairs[0] - pairs[1]) < max(2 * np.ptp(pairs[1]), pairs[1].min())
    return share if near and np.corrcoef(pairs).min() > 0.5 else 0
