"""A handler's version: a digest of the files that it was built from."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from whittle_common.plugins.sources import is_users, mentions, state_of

_WRITING = os.O_WRONLY | os.O_RDWR


def version_of(digests: Iterable[str]) -> str:
    """The files' names play no part, so that copies on two machines have one version."""
    return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()[:12]


@contextlib.contextmanager
def files_read(module: str) -> Iterator[dict[str, str]]:
    """The digests, by path, of what the block reads: the user's files, and the module's package.

    Python reports what it opens. It cannot report what a native library opens, so the files of
    weights that the source names count too. For a worker's set-up: the hook cannot be removed.
    """
    digests: dict[str, str] = {}
    written: set[str] = set()
    package, listening = f"-packages{os.sep}{module.partition('.')[0]}", True

    def note(path: str) -> None:
        if path not in digests:
            # Entered first, since the hook also hears of the reading that follows.
            digests[path] = ""
            digests[path] = state_of("file", path)
            if path.endswith(".py") and digests[path] != "absent":
                for kind, name in mentions(Path(path).read_bytes(), Path(path).parent):
                    if kind == "file":
                        note(str(Path(name).absolute()))

    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if not listening or event != "open" or isinstance(arguments[0], int):
            return
        path = str(Path(os.fsdecode(arguments[0])).absolute())
        if not (is_users(path) or f"{package}{os.sep}" in path or f"{package}.py" in path):
            return
        if arguments[2] & _WRITING:
            written.add(path)
        elif path.endswith(".pyc") and "__pycache__" in path:
            source = Path(path).parent.with_name(Path(path).name.partition(".")[0] + ".py")
            note(str(source))
            # Cached bytecode misses an edit within one second. Refused it, Python compiles anew.
            if source.stat().st_ctime_ns >= Path(path).stat().st_mtime_ns:
                raise OSError("the source may have changed")
        else:
            note(path)

    sys.addaudithook(hear)
    try:
        yield digests
    finally:
        listening = False
    for path in list(digests):
        if path in written or not Path(path).is_file():
            del digests[path]
