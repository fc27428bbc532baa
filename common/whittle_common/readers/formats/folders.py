"""The files of data in a folder: a file per user, or the parts of one table."""

import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote

from whittle_common.base.errors import InputError
from whittle_common.readers.formats.packing import BESIDE_THE_DATA

_PART = re.compile(r"part(-\d{5}|[-.]\d+\.parquet)")
_PARTITION = re.compile(r"([^=]+)=(.*)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_GEOLIFE = "Trajectory"


def data_files(path: str, kind: str, handled: Counter[str]) -> list[str]:
    """In order of name. A path that is no folder is the one file."""
    try:
        folder = Path(path).expanduser()
        if not path or not folder.is_dir():
            return [path]
        if (folder / "_delta_log").exists():
            raise InputError(f"{path} is a Delta table, which keeps old rows; save it as Parquet")
        walks = (sorted(folder.glob(f"{'*/' * depth}{_GEOLIFE}/*.plt")) for depth in range(3))
        files = next(filter(None, walks), None) or _files_in(folder, handled)
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if not files:
        raise InputError(f"{path} holds no {kind}; folders inside it are not searched")
    return sorted(str(file) for file in files if not file.name.startswith("."))


def separate_tables(path: str, kind: str, handled: Counter[str]) -> list[str]:
    """The folder's files, or the folder itself if they are parts of one table, as Spark writes."""
    files = data_files(path, kind, handled)
    parted = all(_PART.match(Path(file).name) or partitions(path, file) for file in files)
    return [path] if parted or Path(path, "_SUCCESS").expanduser().exists() else files


def partitions(folder: str, file: str) -> dict[str, str]:
    """The columns that the folders between the two stand for, as user=ana does."""
    between = Path(file).parts[len(Path(folder).expanduser().parts) : -1]
    pairs = filter(None, map(_PARTITION.fullmatch, between))
    return {pair[1]: unquote(pair[2]).replace(_NO_VALUE, "").replace("\r", "\n") for pair in pairs}


def user_named_by(path: str) -> str:
    """For a file that names none. GeoLife has a folder for each user."""
    file = Path(path.removesuffix(".gz")).absolute()
    return file.parts[-3] if file.suffix == ".plt" and file.parent.name == _GEOLIFE else file.stem


def _files_in(folder: Path, handled: Counter[str]) -> list[Path]:
    files = []
    for entry in folder.iterdir():
        if entry.is_dir() and _PARTITION.fullmatch(entry.name):
            files += _files_in(entry, handled)
        elif not BESIDE_THE_DATA.match(entry.name):
            handled["inner folder(s) not searched"] += entry.is_dir()
            files += [entry] * (not entry.is_dir())
    return files
