"""The files of data in a folder."""

from collections import Counter
from pathlib import Path

from whittle_common.base.errors import InputError
from whittle_common.readers.formats.packing import BESIDE_THE_DATA


def data_files(path: str, kind: str, handled: Counter[str]) -> list[str]:
    """In order of name. A path that is no folder is the one file."""
    try:
        folder = Path(path).expanduser()
        if not path or not folder.is_dir():
            return [path]
        entries = [entry for entry in folder.iterdir() if not BESIDE_THE_DATA.match(entry.name)]
        files = sorted(str(entry) for entry in entries if not entry.is_dir())
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if not files:
        raise InputError(f"{path} holds no {kind}; folders inside it are not searched")
    handled["inner folder(s) not searched"] += len(entries) - len(files)
    return files
