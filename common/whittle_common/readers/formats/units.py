"""The units that a column may be in, and the one that its heading or --unit names."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from whittle_common.base.arrays import Floats


@dataclass(frozen=True)
class Unit:
    name: str
    spelling: str
    """A pattern, in which a space stands for any punctuation. Case counts only in (?-i:...)."""
    times: float = 1
    per: float = 1
    """Dividing by 1000 is exact where multiplying by 0.001 is not."""
    then: Callable[[Floats], Floats] | None = None

    def convert(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            scaled = values * self.times / self.per
            return self.then(scaled) if self.then else scaled


def _decibels(ratio: Floats) -> Floats:
    return 10 * np.log10(ratio)


def _multiples(name: str, spelling: str, size: float) -> list[Unit]:
    prefixes = {"": "", "k": "k(?:ilo)? ?", "M": "m(?:ega)? ?", "G": "g(?:iga)? ?"}
    decimal = [
        Unit(prefix + name, f"{spelt}(?:{spelling})", size * 1000**power)
        for power, (prefix, spelt) in enumerate(prefixes.items())
    ]
    binary = [
        Unit(f"{prefix}i{name}", f"{prefix}i(?:{spelling})", size * 1024**power)
        for power, prefix in enumerate("KMG", 1)
    ]
    return decimal + binary * (size == 8)


_SECOND = "s|secs?|seconds?"
_A_SECOND = f"(?: ?per ?| |p)(?:{_SECOND})"

# The first of each is ours.
TIME = (
    Unit("s", _SECOND),
    Unit("ms", f"m(?:{_SECOND})|milli ?(?:{_SECOND})", per=1e3),
    Unit("us", f"u(?:{_SECOND})|micro ?(?:{_SECOND})", per=1e6),
    Unit("ns", f"n(?:{_SECOND})|nano ?(?:{_SECOND})", per=1e9),
    Unit("min", "mins?|minutes", 60),
    Unit("h", "h|hrs?|hours", 3600),
    Unit("d", "d|days", 86_400),
)
# MBPS, in capitals throughout, is as good as always bits.
_RATE = (
    *_multiples("bit/s", f"(?:bits?|(?-i:b)){_A_SECOND}|(?-i:BPS)", 1),
    *_multiples("B/s", f"bytes?{_A_SECOND}|(?!(?-i:BPS))(?-i:B){_A_SECOND}", 8),
)
_LEVEL = (Unit("dB", "db|decibels?"), Unit("linear", "lin|linear", then=_decibels))
_POWER = (
    Unit("dBm", "dbm"),
    Unit("dBW", "dbw", then=lambda dbw: dbw + 30),
    Unit("mW", "mw|milliwatts?", then=_decibels),
    Unit("W", "w|watts?", 1000, then=_decibels),
)
_FREQUENCY = tuple(
    Unit(name, name, per=1000**power) for power, name in enumerate(("GHz", "MHz", "kHz", "Hz"))
)
_SIZE = (*_multiples("bit", "bits?", 1), *_multiples("B", "bytes?|b", 8))
_LENGTH = (
    Unit("m", "m|metres|meters"),
    Unit("km", "km|kilometres|kilometers", 1000),
    Unit("cm", "cm", per=100),
    Unit("ft", "ft|feet", 0.3048),
    Unit("mi", "mi|miles", 1609.344),
)


def _energies(ours: str) -> tuple[Unit, ...]:
    microjoules = {
        "mJ": 1e3,
        "J": 1e6,
        "uJ": 1,
        "kJ": 1e9,
        "mWh": 3.6e6,
        "Wh": 3.6e9,
        "kWh": 3.6e12,
    }
    return tuple(
        Unit(name, name + "(?:oules?)?", microjoules[name], microjoules[ours])
        for name in sorted(microjoules, key=lambda name: name != ours)
    )


UNITS: dict[str, Sequence[Unit]] = {
    **dict.fromkeys(("arrival", "deadline", "duration", "time", "timestamp"), TIME),
    **dict.fromkeys(("snr_db", "gain_db", "path_loss_db"), _LEVEL),
    **dict.fromkeys(("cpu_ghz", "server_ghz"), _FREQUENCY),
    **dict.fromkeys(("distance_m", "x_m", "y_m"), _LENGTH),
    "rate_bps": _RATE,
    "power_dbm": _POWER,
    "subtask_bits": _SIZE,
    "saving_mj": _energies("mJ"),
    "battery_j": _energies("J"),
}

# A unit starts a word, or follows a word that it is often joined to: timestampms, but not items.
_STARTS = (
    r"(?<![a-z])|(?-i:(?<=[a-z])(?=[A-Z]))"
    r"|(?:(?<=time)|(?<=stamp)|(?<=arrival)|(?<=duration)|(?<=deadline)|(?<=rate)|(?<=put))(?=..)"
)
_AFTERWORD = re.compile(r" (?:since|from|after|utc|unix|epoch)\b.*", re.IGNORECASE)


def named_unit(column: str, word: str) -> Unit | None:
    """The unit of this column that a word names, as in --unit."""
    words = _words(word)
    return next((u for u in UNITS[column] if re.fullmatch(u.spelling, words, re.I)), None)


def split_heading(column: str, heading: str) -> tuple[str, Unit] | None:
    """What precedes the unit in a heading for this column, and that unit, if it names one."""
    bracketed = re.match(r".*[(\[][^()\[\]]+[)\]]", heading[:200])
    for text in (heading[:200], *([bracketed[0]] if bracketed else [])):
        words = _AFTERWORD.sub("", _words(text))
        found = [
            (match.start(), unit)
            for unit in UNITS.get(column, ())
            if (match := re.search(f"(?:{_STARTS})(?:{unit.spelling})$", words, re.I))
        ]
        # A lone letter is more likely a symbol, as d is for a duration.
        if found and len(words) > 1:
            start, unit = min(found, key=lambda each: each[0])
            return words[:start].removesuffix("in "), unit
    return None


def _words(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).replace("\u03bc", "u").replace("\u039c", "U")
    return " ".join(re.findall(r"[^\W_]+", plain))
