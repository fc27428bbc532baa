"""GPX, and SUMO's fcd-export. Expat reads them as a stream, and no entity is ever expanded."""

import codecs
import gzip
import math
import re
import zlib
from array import array
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import IO
from xml.parsers import expat

import numpy as np

from whittle_common.base.errors import InputError
from whittle_common.model.geography import Places
from whittle_common.readers.cells.coordinates import MOST
from whittle_common.readers.movement.fixes import RawFixes

FIXES = 30_000_000
_PIECE_BYTES = 1 << 18
_LONGEST_TAG_BYTES = 1 << 24
_DEEPEST = 100
_SUMO_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d):(\d\d(?:\.\d*)?)")
_SUMO_TRUE = "(?i:true|t|1|yes|on|x)"
_SUMO_DEGREES = re.compile(rf'<fcd-output\.geo value="{_SUMO_TRUE}"')


def is_markup(path: str) -> bool:
    try:
        with _open(path) as stream:
            head = stream.read(200)
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error):
        # The reader of tables has the words for that.
        return False
    return head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")


def read_markup(path: str, name: str, in_folder: bool, counts: Counter[str]) -> RawFixes:
    """`name` is the file's. In a folder, all the tracks of a GPX file are that one user."""
    document = _Document(name, in_folder, counts)
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = document.start, document.end
    parser.CharacterDataHandler, parser.CommentHandler = document.text, document.comment
    parser.EntityDeclHandler = _refuse_entities
    try:
        with _open(path) as stream:
            piece = stream.read(_PIECE_BYTES).removeprefix(codecs.BOM_UTF8).lstrip()
            fed = 0
            while piece:
                parser.Parse(piece, False)
                if (fed := fed + len(piece)) - parser.CurrentByteIndex > _LONGEST_TAG_BYTES:
                    raise ValueError(f"a tag is longer than {_LONGEST_TAG_BYTES >> 20} MiB")
                piece = stream.read(_PIECE_BYTES)
            parser.Parse(b"", True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{path}, line {error.lineno}: damaged or cut short: {cause}") from None
    except (ValueError, LookupError) as error:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: {error}") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    return document.raw_fixes(path)


def _open(path: str) -> IO[bytes] | gzip.GzipFile:
    file = Path(path).expanduser()
    if not file.is_file():
        # Looking into a pipe would use up its beginning.
        raise OSError("not a plain file")
    with file.open("rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
    return gzip.open(file) if packed else file.open("rb")


def _refuse_entities(name: str, *_: object) -> None:
    raise ValueError(f"it declares the entity {name[:40]!r}, and entities are not expanded")


class _Document:
    """Collects fixes as the parser comes upon them. A fault is a ValueError."""

    def __init__(self, name: str, one_user: bool, counts: Counter[str]) -> None:
        self._name, self._one_user, self._counts = name, one_user, counts
        self._within: list[str] = []
        self._text = ""
        self._names: list[str] = []
        self._number_of: dict[tuple[str, str], int] = {}
        self._user = array("q")
        self._seconds, self._east, self._north = array("d"), array("d"), array("d")
        self._in_degrees = False
        self._now_s = math.nan

    def comment(self, text: str) -> None:
        # SUMO records its options in a comment, or under --write-metadata as elements.
        self._in_degrees |= bool(_SUMO_DEGREES.search(text))

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        within = self._within
        within.append(tag := tag.rpartition(":")[2])
        self._text = ""
        if len(within) == 3 and within[1] == "timestep" and tag in ("vehicle", "person"):
            self._mover(tag, attributes)
        elif tag == "trkpt" and within[:2] == ["gpx", "trk"]:
            self._add(len(self._names) - 1, attributes, "lon", "lat")
        elif within == ["fcd-export", "timestep"]:
            self._now_s = _sumo_seconds(attributes.get("time", ""))
        elif within == ["gpx", "trk"]:
            self._names.append("")
        elif tag == "fcd-output.geo":
            self._in_degrees |= bool(re.fullmatch(_SUMO_TRUE, attributes.get("value", "")))
        elif tag in ("wpt", "rtept"):
            self._counts["waypoint(s) outside any track passed over"] += 1
        elif len(within) == 1:
            if tag not in ("gpx", "fcd-export"):
                raise ValueError(f"<{tag[:40]}> is neither GPX nor the --fcd-output of SUMO")
            self._in_degrees |= tag == "gpx"
        elif len(within) > _DEEPEST:
            raise ValueError(f"elements are nested more than {_DEEPEST} deep")

    def text(self, text: str) -> None:
        if len(self._text) < 1000:
            self._text += text

    def end(self, _: str) -> None:
        tag = self._within.pop()
        if tag == "time" and self._within[:2] + self._within[-1:] == ["gpx", "trk", "trkpt"]:
            self._seconds[-1] = _gpx_seconds(self._text.strip())
        elif tag == "name" and self._within == ["gpx", "trk"]:
            self._names[-1] = " ".join(self._text.split())[:30]

    def raw_fixes(self, path: str) -> RawFixes:
        user, names = np.frombuffer(self._user, np.int64), self._names
        if not self._number_of:
            user, names = self._track_users(user)
        places = Places(np.frombuffer(self._east), np.frombuffer(self._north), not self._in_degrees)
        return RawFixes(
            path, names, user, np.frombuffer(self._seconds), places, simulated=bool(self._number_of)
        )

    def _track_users(self, track: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Tracks go by their names if those tell them apart, and otherwise by number."""
        used, user = np.unique(track, return_inverse=True)
        if self._one_user or len(used) == 1:
            return np.zeros_like(user), [self._name]
        names = [self._names[number] for number in used.tolist()]
        if "" in names or len(set(names)) < len(names):
            names = [f"{self._name}-{number}" for number in range(len(used))]
        return user, names

    def _mover(self, kind: str, attributes: dict[str, str]) -> None:
        key = kind, attributes.get("id", "")
        if key not in self._number_of:
            # SUMO lets a person and a vehicle have the same id.
            other = "person" if kind == "vehicle" else "vehicle", key[1]
            self._number_of[key] = len(self._names)
            self._names.append(f"{key[1]} ({kind})" if other in self._number_of else key[1])
        self._add(self._number_of[key], attributes, "x", "y")

    def _add(self, user: int, attributes: dict[str, str], east: str, north: str) -> None:
        if len(self._user) >= FIXES:
            raise ValueError(f"there are more than the limit of {FIXES:,} fixes")
        kinds = ("longitude", "latitude") if self._in_degrees else ("x_m", "y_m")
        self._east.append(_coordinate(attributes, east, MOST[kinds[0]]))
        self._north.append(_coordinate(attributes, north, MOST[kinds[1]]))
        self._user.append(user)
        self._seconds.append(self._now_s)


def _coordinate(attributes: dict[str, str], name: str, most: int) -> float:
    try:
        if abs(value := float(attributes.get(name, ""))) <= most:
            return value
    except ValueError:
        pass
    found = repr(attributes[name][:40]) if name in attributes else "missing"
    raise ValueError(f"{name} is {found}, and must be a number from -{most:,} to {most:,}")


def _sumo_seconds(text: str) -> float:
    if clock := _SUMO_CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float(part or 0) for part in clock.groups())
        return ((24 * days + hours) * 60 + minutes) * 60 + seconds
    return _coordinate({"time": text}, "time", 10**15)


def _gpx_seconds(text: str) -> float:
    """GPX has its times in UTC."""
    if not text:
        return math.nan
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text[:40]!r} is no time such as 2024-01-31T10:16:30Z") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
