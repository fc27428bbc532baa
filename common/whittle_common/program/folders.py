"""Writing a set of files so that none is half-written and no earlier result is lost."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from whittle_common.base.errors import InputError


def check_folder(folder: str | os.PathLike[str], names: Collection[str], force: bool) -> None:
    """Refuse now what would fail, or overwrite something, after the work is done."""
    path = Path(folder)
    nearest = next(place for place in (path, *path.absolute().parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(f"cannot write to {folder}: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: no permission to write in {nearest}")
    present = [name for name in names if (path / name).exists()]
    if present and not force:
        raise InputError(f"{folder} already holds {present[0]}; use --force to replace it")


@contextlib.contextmanager
def staged(folder: str | os.PathLike[str], last: str) -> Iterator[Path]:
    """A place to write files that reach `folder` only once all are complete.

    Other files there are left alone. The file named `last` marks a whole set: an earlier one is
    removed before anything moves, and the new one arrives after all the rest.
    """
    target = Path(folder)
    target.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=target))
    try:
        yield stage
        (target / last).unlink(missing_ok=True)
        for file in sorted(stage.iterdir(), key=lambda file: file.name == last):
            file.replace(target / file.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
