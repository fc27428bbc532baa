"""Which columns each table has, and how --map and a file's header are matched to them."""

import dataclasses
import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

from whittle_common.base.errors import InputError, suggestion
from whittle_common.model.scenario import Scenario
from whittle_common.readers.formats.units import UNITS, Unit, named_unit, split_heading

TASKS = ("user", "arrival", "duration", "deadline", "subtasks", "saving_mj", "weight")
DEVICES = (
    *("user", "cpu_ghz", "cycles_per_bit", "subtask_bits"),
    *("power_dbm", "distance_m", "latitude", "longitude", "x_m", "y_m", "weight", "battery_j"),
)
SITES = ("site", "latitude", "longitude", "x_m", "y_m", "servers", "server_ghz", "address", "level")
MOVEMENT = ("time", "user", "latitude", "longitude", "x_m", "y_m")
RADIO = ("time", "user", "snr_db", "gain_db", "rate_bps", "path_loss_db")
PHONE_COLUMNS = ("timestamp", "rsrp", "level", "networkmode", "networktech")
NAME_COLUMNS = ("user", "site")

FILES = {"tasks": TASKS, "devices": DEVICES, "sites": SITES, "channel": RADIO, "movement": MOVEMENT}
KNOWN = tuple(dict.fromkeys(name for names in FILES.values() for name in names))

_ALIASES = {
    "site": ("site_id", "id", "name"),
    "latitude": ("lat",),
    "longitude": ("lon", "lng"),
}
_MOVEMENT_ALIASES = {
    "time": ("timestamp", "datetime", "time_s", "timestep_time", "seconds", "t"),
    "user": ("vehicle_id", "user_id", "device_id", "node_id", "track_id", "vehicle", "node"),
    "x_m": ("x", "vehicle_x"),
    "y_m": ("y", "vehicle_y"),
}
# Where a table has none of a group, a stem and a unit stand for one, as in arrival_ms.
_NEEDED = (
    ("arrival",),
    ("duration", "deadline"),
    ("time", "timestamp"),
    ("snr_db", "gain_db", "rate_bps", "path_loss_db", "rsrp"),
)
_STEMS = {
    **{name: (name,) for name in ("arrival", "duration", "deadline")},
    "time": ("time", "timestamp"),
    "snr_db": ("snr", "sinr"),
    "gain_db": ("gain",),
    "rate_bps": ("rate", "throughput"),
    "path_loss_db": ("pathloss",),
}
_ALL_STEMS = tuple(stem for stems in _STEMS.values() for stem in stems)
# Words of their own, however much they look like a slip for one of ours.
_NO_SLIPS = ("height", "server")
_LACKING = {
    r".*(depend|predecess|prereq|successor).*|(dep|pred|parent|child(ren)?|after|upstream|"
    r"require|blockedby|waitsfor)s?(task|job)?s?(ids?)?": "no task waits for another",
    r"priority|prio": "--map weight=... would make some tasks count for more",
}
"""Headings of tasks that promise what the model has not, and what to say of each."""


@lru_cache(maxsize=1024)
def heading_key(heading: str) -> str:
    """A heading without its case, spaces and punctuation: `Saving (mJ)` is `saving_mj`."""
    folded = unicodedata.normalize("NFKC", heading).casefold()
    return "".join(filter(str.isalnum, folded)) or folded.strip()


@dataclass(frozen=True)
class Wanted:
    """The columns that a reader looks for."""

    kind: str | None
    """The setting that names the file, if it is known."""
    names: Sequence[str]
    mapped: Mapping[str, str]
    """The file's own heading for some of the names."""
    may_lack: Collection[str] = ()
    """Mapped names that this table can do without."""
    shared: Collection[str] = ()
    """Names in several of the run's files. One without the mapped heading may use our own."""
    aliases: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    """Further headings that stand for our names in this kind of table alone."""
    units: Mapping[str, Unit] = dataclasses.field(default_factory=dict)
    """As --unit gives them."""
    no_header: bool = False
    skip_bad_rows: bool = False

    @classmethod
    def of(cls, scenario: Scenario, kind: str | None, may_lack: Collection[str] = ()) -> "Wanted":
        """The columns of one kind of file or of any, with what --map and --unit say of them."""
        names = (*FILES[kind], *PHONE_COLUMNS * (kind == "channel")) if kind else KNOWN
        mapped = {ours: theirs for ours, theirs in _checked_map(scenario).items() if ours in names}
        given = [known for setting, known in FILES.items() if getattr(scenario, setting)]
        shared = [name for name in names if sum(name in known for known in given) > 1]
        units = {name: unit for name, unit in checked_units(scenario).items() if name in names}
        if "time" in units and "timestamp" in names:
            units["timestamp"] = units["time"]
        aliases = _MOVEMENT_ALIASES if kind == "movement" else {}
        flags = scenario.no_header, scenario.skip_bad_rows
        return cls(kind, names, mapped, may_lack, shared, aliases, units, *flags)

    def score(self, row: Sequence[str]) -> int:
        """How many of the columns this row would name, were it the header."""
        keys = {heading_key(cell) for cell in row if len(cell) < 200}
        if keys.isdisjoint(self._keys) and not any(key.startswith(_ALL_STEMS) for key in keys):
            return 0
        return sum(
            any(heading_key(heading) in keys for heading in self._headings(name))
            or bool(_with_a_unit(name, row, keys))
            for name in self.names
        )

    def locate(
        self, path: str, header: Sequence[str], meanings: Mapping[str, str]
    ) -> dict[str, int]:
        """The position of each column that the header has. `meanings` are its layout's own.

        The second column of a sum or a difference is under our name with the sign, as `arrival-`,
        and one that may hold a time's dates is under `time?`.
        """
        found: dict[str, int] = {}
        for ours, theirs in self.mapped.items():
            # Under --no-header, a number that several files share is meant for one without.
            width = len(header) * (not (self.no_header and ours in self.shared))
            found |= _resolved(ours, theirs, partial(_position, path, header, width=width))
        lacking = [ours for ours in self.mapped if ours not in found]
        # The columns of a sum or a difference keep their own meanings too.
        sums = {key[:-1] for key in found if key[-1] in "+-"}
        operands = {at for key, at in found.items() if key.rstrip("+-") in sums}
        taken = set(found.values()) - operands
        for name in self.names:
            if name not in found and name in meanings:
                found |= _resolved(name, meanings[name], partial(_position, path, header))
            for heading in self.usual_headings(name):
                if name not in found:
                    position = _position(path, header, heading)
                    if position is not None and position not in taken:
                        found[name] = position
        for ours in lacking:
            if not (ours in self.may_lack or (ours in self.shared and ours in found)):
                raise InputError(
                    f"{path} has no column {self.mapped[ours]!r} for --map {ours}; "
                    f"{listing(header)}"
                )
        keys = set(map(heading_key, header))
        for group in _NEEDED:
            if not any(name in found for name in group):
                for name in (name for name in group if name in self.names):
                    alike = set(_with_a_unit(name, header, keys)) - set(found.values())
                    found |= {name: alike.pop()} if len(alike) == 1 else {}
        by_key = {heading_key(heading): at for at, heading in enumerate(header)}
        for name in found.keys() & {"time", "timestamp", "arrival", "deadline"}:
            twin = heading_key(header[found[name]]).replace("time", "date")
            spare = [at for key in (twin, "date", "day") if (at := by_key.get(key)) is not None]
            if spare := [at for at in spare if at != found[name]]:
                found |= {} if found.keys() & {f"{name}+", f"{name}-"} else {f"{name}?": spare[0]}
        return found

    def locate_by_number(self, path: str, first_row: Sequence[str], width: int) -> dict[str, int]:
        """The positions that --map gives, in a file without a header."""
        found: dict[str, int] = {}
        for ours, theirs in self.mapped.items():
            found |= _resolved(ours, theirs, partial(_position, path, (), width=width))
        cells = f"its first row is {_shown(first_row)}"
        if not (self.no_header and self.mapped):
            example = next((n for n in ("arrival", "time", "latitude") if n in self.names), "user")
            start = "has no header" if self.no_header else "seems to have no header"
            raise InputError(
                f"{path} {start} ({cells}); number its columns from 1, "
                f"as in --no-header --map {example}=1,..."
            )
        for ours in self.mapped.keys() - found.keys():
            if not found or ours not in (*self.may_lack, *self.shared):
                raise InputError(
                    f"{path} has no header, so --map {ours} needs a column's number from 1 to "
                    f"{width}, not {self.mapped[ours]!r}; {cells}"
                )
        return found

    def stated_units(self, header: Sequence[str], found: Mapping[str, int]) -> dict[str, Unit]:
        """The units that --unit gives, or else the columns' headings."""
        keys, stated = set(map(heading_key, header)), {}
        for name, position in found.items():
            key = heading_key(header[position])
            # Beside duration_max, duration_min is in no minutes.
            least = key.endswith("min") and f"{key[:-3]}max" in keys
            if not least and (parts := split_heading(name, header[position])):
                # Our own name keeps our unit in any case of letters, as in Rate_Bps.
                stated[name] = UNITS[name][0] if key == heading_key(name) else parts[1]
        return stated | {name: unit for name, unit in self.units.items() if name in found}

    def ignored(self, header: Sequence[str], found: Mapping[str, int]) -> list[str]:
        """Notes on unused headings that are a setting's name, or look like a slip for a column."""
        absent = {heading_key(name): name for name in self.names if name not in found}
        settings = {heading_key(field.name): field.name for field in dataclasses.fields(Scenario)}
        notes = []
        for position, heading in enumerate(header):
            key, ignored = heading_key(heading), f"ignored the column {heading.strip()!r}"
            if position in found.values() or key in _NO_SLIPS:
                continue
            lacking = [why for pattern, why in _LACKING.items() if re.fullmatch(pattern, key)]
            if lacking and self.kind == "tasks":
                notes.append(f"{ignored} ({lacking[0]})")
            elif key in settings:
                flag = "--" + settings[key].replace("_", "-")
                notes.append(f"{ignored} (it does not set {flag}, which holds for the whole run)")
            elif key == "weight" and "weight" not in self.names:
                notes.append(f"{ignored} (only tasks and devices have weights)")
            elif near := difflib.get_close_matches(key, absent, 1, cutoff=0.8):
                notes.append(f"{ignored} (--map {absent[near[0]]}=... would use it)")
        return notes

    def usual_headings(self, name: str) -> tuple[str, ...]:
        """Those that need no --map."""
        return (name, *_ALIASES.get(name, ()), *self.aliases.get(name, ()))

    @cached_property
    def _keys(self) -> set[str]:
        return {heading_key(text) for name in self.names for text in self._headings(name)}

    def _headings(self, name: str) -> tuple[str, ...]:
        return (self.mapped.get(name, name), *self.usual_headings(name))


def listing(header: Sequence[str]) -> str:
    """The end of a message about a missing column: the columns that there are."""
    return f"its columns are {_shown([heading for heading in header if heading.strip()])}"


def checked_units(scenario: Scenario) -> dict[str, Unit]:
    """What --unit says, by our names."""
    known = {heading_key(name): name for name in KNOWN if name in UNITS}
    units: dict[str, Unit] = {}
    for key, word in scenario.unit:
        if (ours := known.get(heading_key(key))) is None:
            raise InputError(f"unknown --unit key {key!r}; {suggestion(key, known.values())}")
        if (unit := named_unit(ours, word)) is None:
            choices = ", ".join(each.name for each in UNITS[ours])
            raise InputError(f"--unit {ours}={word} is no unit of {ours}; choose from {choices}")
        if units.setdefault(ours, unit) is not unit:
            raise InputError(f"--unit names two for {ours}: {units[ours].name} and {unit.name}")
    return units


def _shown(cells: Sequence[str]) -> str:
    texts = [cell.strip() for cell in cells[:30]]
    quoted = [repr(text if len(text) <= 100 else f"{text[:100]}...") for text in texts]
    return ", ".join(quoted) + ", ..." * (len(cells) > 30)


def _resolved(ours: str, theirs: str, find: Callable[[str], int | None]) -> dict[str, int]:
    """One column; or two, as in date+time and end-duration; or a number in one, as in point:2."""
    if (position := find(theirs)) is not None:
        return {ours: position}
    for sign in re.finditer("[-+:]", theirs):
        left, right = theirs[: sign.start()].strip(), theirs[sign.end() :].strip()
        if left and right and (first := find(left)) is not None:
            if sign[0] == ":" and re.fullmatch("[1-9]", right):
                return {ours: first, f"{ours}:{right}": first}
            if sign[0] != ":" and (second := find(right)) is not None:
                return {ours: first, ours + sign[0]: second}
    return {}


def _with_a_unit(name: str, row: Sequence[str], keys: Collection[str]) -> list[int]:
    """The positions of headings such as arrival_ms. `keys` are those of the row's headings."""
    stems = _STEMS.get(name, ())
    if not any(key.startswith(stems) for key in keys):
        return []
    parts = ((at, split_heading(name, cell)) for at, cell in enumerate(row))
    return [at for at, part in parts if part and heading_key(part[0]) in stems]


def _checked_map(scenario: Scenario) -> dict[str, str]:
    known = {heading_key(name): name for name in KNOWN}
    mapped: dict[str, str] = {}
    for key, theirs in scenario.map:
        if (ours := known.get(heading_key(key))) is None:
            raise InputError(f"unknown --map key {key!r}; {suggestion(key, known.values())}")
        if not theirs.strip():
            raise InputError(f"--map {ours}= needs the name of a column")
        if mapped.setdefault(ours, theirs) != theirs:
            raise InputError(f"--map names two columns for {ours}: {mapped[ours]!r} and {theirs!r}")
    return mapped


def _position(path: str, header: Sequence[str], heading: str, width: int = 0) -> int | None:
    """Failing a heading, a number up to `width` counts the columns."""
    key = heading_key(heading)
    alike = [position for position, cell in enumerate(header) if heading_key(cell) == key]
    if len(alike) > 1:
        exact = [position for position in alike if header[position].strip() == heading]
        if len(exact) != 1:
            raise InputError(
                f"{path}: columns {alike[0] + 1} and {alike[1] + 1} are both named {heading!r}"
            )
        return exact[0]
    if not alike and heading.isdecimal() and len(heading) < 9 and 1 <= int(heading) <= width:
        return int(heading) - 1
    return alike[0] if alike else None
