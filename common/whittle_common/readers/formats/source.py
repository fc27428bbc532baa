"""From a path to text, or to the bytes of a binary table: encodings and line ends."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import dataclass

from whittle_common.base.errors import InputError
from whittle_common.readers.formats.packing import ZIP_MARK, unpack

ROWS = 10_000_000
PARQUET_MARK = b"PAR1"

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    rb"\x28\xb5\x2f\xfd": "a zstd file",
    rb"\x04\x22\x4d\x18": "an LZ4 file",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"PK\x05\x06": "an empty zip archive",
    rb"\xd0\xcf\x11\xe0": "an .xls workbook, or one locked by a password",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"SQLite format 3": "an SQLite database",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"Obj\x01": "an Avro file",
    rb"ORC[\x00-\x08\x0a-\x1f]": "an ORC file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"RDX[23]\n|X\n\x00\x00": "an R data file",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n.{4}\x4d\x3c": "a packet capture",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
}
_FENCED = re.compile(r"(\s*)```\w*[ \t]*(\n.*\n)```\s*", re.DOTALL)
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÖØ-öø-ÿŠšŽžŒœ\xa0\u2013\u2014\u2019°]"  # a letter of another page, as a symbol
    r"|[^\x00-\x7f]{3}"  # a word of another alphabet
    r"|(?<![A-Za-z])[^\x00-\x7f]{2}(?![A-Za-z])"
    r"|^[^A-Za-z]*$"
    r"|Ã[ŠšŽžŒœ\xa0\u2013\u2014\u2019°]"  # UTF-8 in a file that is not UTF-8 throughout
)


class NoRows(InputError):
    """A file is empty, or has only a header. Among other files it is passed over."""


@dataclass(frozen=True)
class Source:
    """A file's content: text whose lines end in a line feed, or the bytes of a binary table."""

    path: str
    content: str | bytes
    guessed: bool = False
    """Whether the text is not UTF-8 and was taken for Windows-1252, for want of a better idea."""
    packing: Sequence[str] = ()
    """What it was packed in, from the outside in."""
    parts: Sequence[str] = ()
    """In place of content, the files of a folder that holds one table."""


def load(path: str, encoding: str | None = None) -> Source:
    """Read a file, whatever its extension says. `encoding` serves text that is not Unicode."""
    data, packing = unpack(path)
    if data.startswith((ZIP_MARK, PARQUET_MARK + b"\x15")):
        return Source(path, data, packing=packing)
    for mark, what in _FOREIGN.items():
        if re.match(mark, data):
            raise not_read(path, what)
    text, guessed = _decode(path, data, encoding)
    if "\0" in text[:64].partition("\n")[0]:
        raise not_read(path, "not text")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    check_rows(path, text.count("\n") - 1)
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1] + fenced[2]
    return Source(path, text, guessed, packing)


def looks_western(text: str) -> bool:
    """Whether text decoded as Windows-1252 reads like a language written in that code page."""
    return text.isascii() or not _NOT_WESTERN.search(text)


def check_rows(path: str, rows: int) -> None:
    if rows > ROWS:
        raise InputError(f"{path} has more than the limit of {ROWS:,} rows")


def not_read(path: str, what: str) -> InputError:
    return InputError(f"{path} is {what}; tables are read from text, JSON, Parquet and .xlsx")


def _decode(path: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    if encoding is not None:
        _check_encoding(encoding)
    if marked := _marked_encoding(data):
        return _decode_as(path, data, marked), False
    if encoding is not None and data.isascii():
        return _decode_as(path, data, encoding), False
    try:
        # Valid UTF-8 beats --encoding, which covers all of a run's files, ours among them.
        return data.decode(), False
    except UnicodeDecodeError:
        if encoding is not None:
            return _decode_as(path, data, encoding), False
    valid = data.decode(errors="ignore")
    wide_characters = len(valid) - len(valid.encode("ascii", errors="ignore"))
    stray_bytes = len(data) - len(valid.encode())
    if wide_characters >= stray_bytes:
        return _decode_as(path, data, "utf-8"), False
    return data.decode("cp1252", errors="replace"), True


def _check_encoding(encoding: str) -> None:
    try:
        b"a".decode(encoding, errors="ignore")
    except (LookupError, ValueError):
        raise InputError(
            f"unknown --encoding {encoding!r}; use a name such as cp1252, cp1251, gbk or shift_jis"
        ) from None


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 without its mark shows in the zero half of each ASCII character.
    for name, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if data[high:200:2].count(0) > len(data[:200]) // 4 and 0 not in data[low:20:2]:
            return name
    return None


def _decode_as(path: str, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, errors="replace")
        line = 1 + before.count("\n") + before.count("\r") - before.count("\r\n")
        raise InputError(
            f"{path}, line {line}: byte 0x{error.object[error.start]:02x} is not {encoding} text; "
            "save the file as UTF-8, or (for a table) give its code page with --encoding"
        ) from None
