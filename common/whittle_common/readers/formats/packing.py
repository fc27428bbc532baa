"""From a path to the bytes of one file: compression, archives, and the limits on both."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath
from typing import Any

from whittle_common.base.errors import InputError

UNPACKED_BYTES = 512 * 2**20
LAYERS = 3
"""Enough for a gzipped table in a .tar.gz."""
MEMBERS = 1_000

BESIDE_THE_DATA = re.compile(
    r"\.|~\$|(licen[cs]e|copying|readme|notice|authors|changelog|citation)(?![a-z])"
    r"|.*\.(md|rst)$|(thumbs\.db|desktop\.ini)$"
    r"|_(success|committed|started|(common_|spark_)?metadata|temporary|cabs\.txt)",
    re.IGNORECASE,
)
"""Names in a folder or an archive that are passed over."""

DAMAGED = (
    *(OSError, EOFError, RuntimeError, ValueError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)
ZIP_MARK = b"PK\x03\x04"

_COMPRESSIONS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_OTHER_DOCUMENTS = {
    "content.xml": "an OpenDocument file",
    "xl/workbook.bin": "an .xlsb workbook",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers document",
}


def unpack(path: str) -> tuple[bytes, list[str]]:
    """The innermost file, and what it was packed in, from the outside in."""
    data = _read(path)
    layers: list[str] = []
    while kind := _packing(data):
        if len(layers) == LAYERS:
            raise InputError(f"{path} is packed more than the limit of {LAYERS} layers deep")
        try:
            inner = {"zip": _unzip, "tar": _untar}.get(kind, _decompress)(path, data)
        except InputError:
            raise
        except DAMAGED:
            if kind == "zip" and b"xl/" in data:
                break
            raise InputError(f"{path} is a damaged or incomplete {kind} file") from None
        if inner is None:
            break
        data = inner
        layers.append(kind)
    return data, layers


def check_size(path: str, size: int) -> None:
    if size > UNPACKED_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {UNPACKED_BYTES >> 20:,} MiB unpacked"
        )


def _read(path: str) -> bytes:
    try:
        file = Path(path).expanduser()
        with file.open("rb") as stream:
            size = file.stat().st_size
            data = stream.read(UNPACKED_BYTES + 1) if size <= UNPACKED_BYTES else b""
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    check_size(path, max(size, len(data)))
    return data


def _packing(data: bytes) -> str | None:
    if data.startswith(ZIP_MARK):
        return "zip"
    if data[257:263] == b"ustar\0" or data[257:265] == b"ustar  \0":
        return "tar"
    return next((kind for kind, (mark, _) in _COMPRESSIONS.items() if re.match(mark, data)), None)


def _decompress(path: str, data: bytes) -> bytes:
    _, opener = _COMPRESSIONS[str(_packing(data))]
    inner = io.BytesIO()
    with opener(io.BytesIO(data)) as stream:
        while piece := stream.read(2**20):
            check_size(path, inner.tell() + len(piece))
            inner.write(piece)
    return inner.getvalue()


def _unzip(path: str, data: bytes) -> bytes | None:
    """None for a workbook, which is a zip archive too."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        # Python unpacks the other methods without heeding the size that the archive states.
        plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if any(each.compress_type not in plain for each in archive.infolist()):
            raise InputError(f"{path} is a zip file that does not use deflate; unpack it")
        if any(name.startswith("xl/workbook.xml") for name in names):
            return None
        for name, what in _OTHER_DOCUMENTS.items():
            if name in names:
                raise InputError(f"{path} is {what}, which is not read; save it as .xlsx or CSV")
        member = archive.getinfo(_only(path, (name for name in names if not name.endswith("/"))))
        if member.flag_bits & 1:
            raise InputError(f"{path} is locked by a password; unpack it")
        check_size(path, member.file_size)
        with archive.open(member) as stream:
            return stream.read(member.file_size + 1)


def _untar(path: str, data: bytes) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        name = _only(path, (member.name for member in archive if member.isfile()))
        check_size(path, archive.getmember(name).size)
        stream = archive.extractfile(name)
        return stream.read() if stream else b""


def _only(path: str, names: Iterable[str]) -> str:
    tables = []
    for count, name in enumerate(names):
        if count == MEMBERS:
            raise InputError(f"{path} holds over {MEMBERS:,} files; unpack it, and name one")
        if not BESIDE_THE_DATA.match(PurePosixPath(name).name):
            tables.append(name)
    if not tables:
        raise InputError(f"{path} is an archive without a table")
    if len(tables) > 1:
        shown = ", ".join(map(repr, tables[:5])) + ", ..." * (len(tables) > 5)
        raise InputError(f"{path} holds {len(tables):,} files ({shown}); unpack it, and name one")
    return tables[0]
