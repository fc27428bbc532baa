"""Which columns each table has, and how --map and a file's header are matched to them."""

import dataclasses
import difflib
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from whittle_common.base.errors import InputError, suggestion
from whittle_common.model.scenario import Scenario

TASKS = ("user", "arrival", "duration", "deadline", "subtasks", "saving_mj", "weight")
DEVICES = (
    *("user", "cpu_ghz", "cycles_per_bit", "subtask_bits"),
    *("power_dbm", "distance_m", "latitude", "longitude", "x_m", "y_m", "weight", "battery_j"),
)
SITES = ("site", "latitude", "longitude", "x_m", "y_m", "servers", "server_ghz", "address", "level")
MOVEMENT = ("time", "user", "latitude", "longitude", "x_m", "y_m")
RADIO = ("time", "user", "snr_db", "gain_db", "rate_bps")
NAME_COLUMNS = ("user", "site")

FILES = {"tasks": TASKS, "devices": DEVICES, "sites": SITES, "channel": RADIO, "movement": MOVEMENT}

_ALIASES = {
    "site": ("site_id", "id", "name"),
    "latitude": ("lat",),
    "longitude": ("lon", "lng"),
}
MOVEMENT_ALIASES = {
    "time": ("timestamp", "datetime", "time_s", "timestep_time", "seconds", "t"),
    "user": ("vehicle_id", "user_id", "device_id", "node_id", "track_id", "vehicle", "node"),
    "x_m": ("x", "vehicle_x"),
    "y_m": ("y", "vehicle_y"),
}
# Words of their own, however much they look like a slip for one of ours.
_NO_SLIPS = ("height", "server")


def heading_key(heading: str) -> str:
    """A heading without its case, spaces and punctuation: `Saving (mJ)` is `saving_mj`."""
    folded = unicodedata.normalize("NFKC", heading).casefold()
    return "".join(filter(str.isalnum, folded)) or folded.strip()


@dataclass(frozen=True)
class Wanted:
    """The columns that a reader looks for."""

    names: Sequence[str]
    mapped: Mapping[str, str]
    """The file's own heading for some of the names."""
    may_lack: Collection[str] = ()
    """Mapped names that this table can do without."""
    shared: Collection[str] = ()
    """Names in several of the run's files. One without the mapped heading may use our own."""
    aliases: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    """Further headings that stand for our names in this kind of table alone."""

    @classmethod
    def of(
        cls, scenario: Scenario, names: Sequence[str], may_lack: Collection[str] = ()
    ) -> "Wanted":
        """The named columns, with the part of --map that concerns them."""
        mapped = {ours: theirs for ours, theirs in _checked_map(scenario).items() if ours in names}
        given = [known for setting, known in FILES.items() if getattr(scenario, setting)]
        shared = [name for name in names if sum(name in known for known in given) > 1]
        return cls(names, mapped, may_lack, shared)

    def score(self, row: Sequence[str]) -> int:
        """How many of the columns this row would name, were it the header."""
        keys = {heading_key(cell) for cell in row if len(cell) < 200}
        return sum(
            any(heading_key(heading) in keys for heading in self._headings(name))
            for name in self.names
        )

    def locate(self, path: str, header: Sequence[str]) -> dict[str, int]:
        """The position of each column that the header has."""
        found = {}
        for ours, theirs in self.mapped.items():
            if (position := _position(path, header, theirs)) is not None:
                found[ours] = position
        taken = set(found.values())
        for name in self.names:
            for heading in self._headings(name)[1:]:
                if name not in found:
                    position = _position(path, header, heading)
                    if position is not None and position not in taken:
                        found[name] = position
        for ours, theirs in self.mapped.items():
            if _position(path, header, theirs) is None and not (
                ours in self.may_lack or (ours in self.shared and ours in found)
            ):
                raise InputError(
                    f"{path} has no column {theirs!r} for --map {ours}; {listing(header)}"
                )
        return found

    def ignored(self, header: Sequence[str], found: Mapping[str, int]) -> list[str]:
        """Notes on unused headings that are a setting's name, or look like a slip for a column."""
        absent = {heading_key(name): name for name in self.names if name not in found}
        settings = {heading_key(field.name): field.name for field in dataclasses.fields(Scenario)}
        notes = []
        for position, heading in enumerate(header):
            key, ignored = heading_key(heading), f"ignored the column {heading.strip()!r}"
            if position in found.values() or key in _NO_SLIPS:
                continue
            if key in settings:
                flag = "--" + settings[key].replace("_", "-")
                notes.append(f"{ignored} (it does not set {flag}, which holds for the whole run)")
            elif near := difflib.get_close_matches(key, absent, 1, cutoff=0.8):
                notes.append(f"{ignored} (--map {absent[near[0]]}=... would use it)")
        return notes

    def _headings(self, name: str) -> tuple[str, ...]:
        usual = (*_ALIASES.get(name, ()), *self.aliases.get(name, ()))
        return (self.mapped.get(name, name), name, *usual)


def listing(header: Sequence[str]) -> str:
    """The end of a message about a missing column: the columns that there are."""
    headings = [repr(heading.strip()[:40]) for heading in header if heading.strip()]
    return f"its columns are {', '.join(headings[:30])}{', ...' if len(headings) > 30 else ''}"


def _checked_map(scenario: Scenario) -> dict[str, str]:
    known = {heading_key(name): name for name in (*TASKS, *DEVICES, *SITES, *RADIO)}
    mapped: dict[str, str] = {}
    for key, theirs in scenario.map:
        if (ours := known.get(heading_key(key))) is None:
            raise InputError(f"unknown --map key {key!r}; {suggestion(key, known.values())}")
        if not theirs.strip():
            raise InputError(f"--map {ours}= needs the name of a column")
        if mapped.setdefault(ours, theirs) != theirs:
            raise InputError(f"--map names two columns for {ours}: {mapped[ours]!r} and {theirs!r}")
    return mapped


def _position(path: str, header: Sequence[str], heading: str) -> int | None:
    key = heading_key(heading)
    alike = [position for position, cell in enumerate(header) if heading_key(cell) == key]
    if len(alike) > 1:
        exact = [position for position in alike if header[position].strip() == heading]
        if len(exact) != 1:
            raise InputError(
                f"{path}: columns {alike[0] + 1} and {alike[1] + 1} are both named {heading!r}"
            )
        return exact[0]
    return alike[0] if alike else None
