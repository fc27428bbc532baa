"""From a path to text or a workbook: gzip, encodings, line ends and the limits on size."""

import codecs
import gzip
import io
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from whittle_common.base.errors import InputError

UNPACKED_BYTES = 512 * 2**20
ROWS = 10_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FOREIGN = {b"BZh9": "bzip2", b"\xfd7zX": "xz", b"\x28\xb5\x2f\xfd": "zstd", b"PAR1": "Parquet"}
_FENCED = re.compile(r"(\s*)```\w*[ \t]*(\n.*\n)```\s*", re.DOTALL)
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÖØ-öø-ÿŠšŽžŒœ\xa0\u2013\u2014\u2019°]"  # a letter of another page, as a symbol
    r"|[^\x00-\x7f]{3}"  # a word of another alphabet
    r"|(?<![A-Za-z])[^\x00-\x7f]{2}(?![A-Za-z])"
    r"|^[^A-Za-z]*$"
    r"|Ã[ŠšŽžŒœ\xa0\u2013\u2014\u2019°]"  # UTF-8 in a file that is not UTF-8 throughout
)


@dataclass(frozen=True)
class Source:
    """A file's content: text whose lines end in a line feed, or the bytes of a workbook."""

    path: str
    content: str | bytes
    guessed: bool = False
    """Whether the text is not UTF-8 and was taken for Windows-1252, for want of a better idea."""


def load(path: str, encoding: str | None = None) -> Source:
    """Read a file, whatever its extension says. `encoding` serves text that is not Unicode."""
    data = _read_bytes(path)
    if data.startswith(_WORKBOOKS):
        return Source(path, data)
    if data[:4] in _FOREIGN:
        raise InputError(f"{path} is a {_FOREIGN[data[:4]]} file; use plain text, gzip or .xlsx")
    text, guessed = _decode(path, data, encoding)
    if "\0" in text[:64].partition("\n")[0]:
        raise InputError(f"{path} is not text; use plain text, gzip or .xlsx")
    text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")
    if text.count("\n") > ROWS + 1:
        raise InputError(f"{path} has more than the limit of {ROWS:,} rows")
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1] + fenced[2]
    return Source(path, text, guessed)


def looks_western(text: str) -> bool:
    """Whether text decoded as Windows-1252 reads like a language written in that code page."""
    return text.isascii() or not _NOT_WESTERN.search(text)


def too_large(path: str) -> InputError:
    """The refusal of a file past the limit on bytes."""
    return InputError(f"{path} is larger than the limit of {UNPACKED_BYTES >> 20:,} MiB unpacked")


def _read_bytes(path: str) -> bytes:
    try:
        file = Path(path).expanduser()
        with file.open("rb") as stream:
            data = (
                stream.read(UNPACKED_BYTES + 1) if file.stat().st_size <= UNPACKED_BYTES else None
            )
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if data is None or len(data) > UNPACKED_BYTES:
        raise too_large(path)
    return _gunzip(path, data) if data.startswith(b"\x1f\x8b") else data


def _gunzip(path: str, data: bytes) -> bytes:
    try:
        # Measuring first means that a file past the limit never takes up memory.
        with gzip.open(io.BytesIO(data)) as stream:
            if stream.seek(UNPACKED_BYTES + 1) > UNPACKED_BYTES:
                raise too_large(path)
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged or incomplete gzip file") from None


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
