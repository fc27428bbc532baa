"""The published layouts that need no --map: how each is recognised, and what its columns mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from whittle_common.model.geography import Places

VALUE = r"[-+\u2212]?\.?\d[-+\d\s.,:/_TZ]*(?:[eE][-+]?\d+)?|-?inf"
"""A number or a date."""
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[AaPp][Mm])?\s?(?:Z|UTC|[-+][\d:]+)?"
SUMO_COLUMN = r"(?:timestep)?((?:vehicle|person)\d*)(id|x|y)"

_ANY = r".*"
_NAME = r".+"
_DAY = r"\w+[-/. ]+\w+[-/., ]+\w+"
_MOMENT = rf"{_DAY}.*\d:\d\d.*"
_UNIX = r"\d{9,13}(?:[.,]\d+)?"
_STAMP = f"{_MOMENT}|{CLOCK}|{_UNIX}"
_FLAG = r"[01](?:[.,]0+)?(?:[eE]\+0+)?"
_DEGREES = r"[-+\u2212]?\d{1,3}(?:[.,]\d+)?(?:[eE][-+]?\d\d?)?"
_PAST_90 = r"[-+\u2212]?(?:(?:9\d|1[0-7]\d)(?:[.,]\d+)?|1[.,]\d+[eE]\+?0?2)"
_FIX = {"time": "time", "latitude": "latitude", "longitude": "longitude"}
_TAXI = _FIX | {"user": "taxi"}
_IPERF_CAUTIONS = {
    r'"reverse":\s*1': "a reverse test measures the downlink, which is taken for the uplink",
    r'"UDP"(?s:.*?)"sum":\s*\{[^}]*"sender":\s*true': (
        "the sender of a UDP test logs what it offered; the receiver's log has what got through"
    ),
    r'"sum_bidir_reverse"': "read only the direction from client to server",
}


@dataclass(frozen=True)
class Layout:
    """One known kind of table. It has either `headings` or, without a header, `cells`."""

    name: str
    kind: str
    """The setting that takes it."""
    columns: Mapping[str, str]
    """What --map would say. A --map for the first of them sets them all aside."""
    headings: Sequence[str] = ()
    """Patterns, each of which some heading's key must match."""
    cells: Mapping[str, str] = field(default_factory=dict)
    """A heading for each column, and the pattern of its cells."""
    further_cells: bool = False
    opening_lines: int = 0
    skip: tuple[str, str, str] | None = None
    """A heading, the pattern of its cell in rows that are passed over, and what those are."""
    note: str = ""
    """What is assumed."""
    cautions: Mapping[str, str] = field(default_factory=dict)
    """Further notes, each under a pattern that the start of the file must hold."""
    in_seconds: bool = False
    """Its tasks' times never count slots."""
    ours: bool = False
    """Written by --out, so flags that describe a user's files do not apply."""

    def fits_header(self, keys: Sequence[str]) -> bool:
        return bool(self.headings) and all(
            any(re.fullmatch(pattern, key) for key in keys) for pattern in self.headings
        )

    def fits_row(self, row: Sequence[str]) -> bool:
        patterns = self.cells.values()
        if not 0 < len(patterns) <= len(row):
            return False
        if not self.further_cells and "".join(row[len(patterns) :]).strip():
            return False
        return all(map(re.fullmatch, patterns, map(str.strip, row)))

    def fits_rows(self, rows: Sequence[Sequence[str]]) -> bool:
        """Most rows must fit, and what would be degrees must look like them."""
        fitting = [row for row in rows if self.fits_row(row)]
        if self is THROUGHPUT:
            return self.fits_row(rows[0])
        most = 2 * len(fitting) > sum(map(any, rows))
        if not most or "latitude" not in self.cells:
            return most
        east, north = (
            np.array([float(row[at].replace(",", ".").replace("\u2212", "-")) for row in fitting])
            for at in map(list(self.cells).index, ("longitude", "latitude"))
        )
        unplaced = not (east.any() or north.any())
        return unplaced or Places(east, north).could_be_degrees(within=5)


THROUGHPUT = Layout(
    "throughput log",
    "channel",
    {"time": "seconds", "rate_bps": "Mbit/s"},
    cells={"seconds": VALUE, "Mbit/s": VALUE},
    note="took its two columns for seconds and Mbit/s",
)
SWF = Layout(
    "Standard Workload Format",
    "tasks",
    {"arrival": "submit_time_s", "duration": "run_time_s", "subtasks": "processors"},
    skip=("status", "[234]", "line(s) on parts of jobs (status 2 to 4)"),
)
SUMO = Layout(
    "SUMO's fcd-output",
    "movement",
    {"x_m": "x", "y_m": "y", "time": "time", "user": "id"},
    headings=("(timestep)?time", r"(timestep)?(vehicle\d+|person\d*)x"),
)
"""With several vehicles in a row, or persons beside them. Other tables of SUMO are plain ones."""
CALLER = re.compile("(hash)?(func(tion)?|app|service|endpoint)(id|name)?")
CALL_COUNTS = Layout(
    "calls by the minute",
    "tasks",
    {},
    in_seconds=True,
)
"""Recognised by headings that count up, beside that of a `CALLER` if the kind is not known."""

LAYOUTS = (
    Layout(
        "a run's own tasks",
        "tasks",
        {},
        headings=("user", "arrival", "duration", "subtasks", "savingmj", "unfinished"),
        ours=True,
    ),
    Layout(
        "a run's own devices",
        "devices",
        {},
        headings=("user", "cpughz", "speedup", "distancem"),
        ours=True,
    ),
    Layout(
        "Azure Functions 2021",
        "tasks",
        {"arrival": "end_timestamp-duration", "subtasks": "duration", "user": "app"},
        headings=("app", "endtimestamp", "duration"),
        note="a call arrives at its end less its duration, and its seconds are its subtasks",
        in_seconds=True,
    ),
    CALL_COUNTS,
    Layout(
        "iperf3",
        "channel",
        {"rate_bps": "sum.bits_per_second", "time": "sum.start"},
        headings=("sumstart", "sumbitspersecond"),
        skip=("sum.omitted", "True", "interval(s) that the test omitted"),
        cautions=_IPERF_CAUTIONS,
    ),
    Layout(
        "iperf3",
        "channel",
        {"rate_bps": "data.sum.bits_per_second", "time": "data.sum.start"},
        headings=("event", "datasumstart", "datasumbitspersecond"),
        skip=("event", "(?!interval).*", ""),
        cautions=_IPERF_CAUTIONS,
    ),
    SUMO,
    THROUGHPUT,
    Layout(
        "GeoLife .plt",
        "movement",
        _FIX | {"time": "date+time"},
        cells={"latitude": _DEGREES, "longitude": _DEGREES, "break": _FLAG, "altitude": _ANY}
        | {"days": _ANY, "date": f"{_DAY}.*", "time": CLOCK},
        opening_lines=6,
    ),
    Layout(
        "Cabspotting",
        "movement",
        _FIX,
        cells={"latitude": _DEGREES, "longitude": _DEGREES, "fare": _FLAG, "time": _UNIX},
        note="took its columns for latitude, longitude, a flag and Unix time",
    ),
    Layout(
        "Rome taxis",
        "movement",
        _TAXI | {"latitude": "position:1", "longitude": "position:2"},
        cells={"taxi": _NAME, "time": _MOMENT, "position": r"POINT\s?\(\S+\s\S+\)"},
        note="took its columns for user, time and POINT(latitude longitude)",
    ),
    Layout(
        "taxi trace",
        "movement",
        _TAXI,
        cells={"taxi": _NAME, "time": _STAMP, "latitude": _DEGREES, "longitude": _PAST_90},
        further_cells=True,
        note="took its columns for user, time, latitude and longitude",
    ),
    Layout(
        "T-Drive",
        "movement",
        _TAXI,
        cells={"taxi": _NAME, "time": _STAMP, "longitude": _PAST_90, "latitude": _DEGREES},
        further_cells=True,
        note="took its columns for user, time, longitude and latitude",
    ),
    Layout(
        "T-Drive",
        "movement",
        _TAXI,
        cells={"taxi": _NAME, "time": _MOMENT, "longitude": _DEGREES, "latitude": _DEGREES},
        note="took its columns for user, time, longitude and latitude, as in T-Drive; if the "
        "latitude is first, use --no-header --map user=1,time=2,latitude=3,longitude=4",
    ),
)
