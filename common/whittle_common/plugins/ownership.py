"""Tells a user's files from Python's, a library's and ours."""

import importlib.util
import os
import sys
import sysconfig
from pathlib import Path

_OUR_PACKAGES = ("whittle_common", "user_agent", "bs_server", "whittle_edge")


def is_users(path: str) -> bool:
    """Whether a path is neither Python's, an installed library's, the system's nor ours."""
    whole = os.path.abspath(path) + os.sep  # noqa: PTH100
    installed = any(f"{os.sep}{kind}-packages{os.sep}" in whole for kind in ("site", "dist"))
    return not (installed or path.startswith("<") or whole.startswith(_FOREIGN_FOLDERS))


def our_folders() -> list[Path]:
    specs = filter(None, map(importlib.util.find_spec, _OUR_PACKAGES))
    return [Path(folder) for spec in specs for folder in spec.submodule_search_locations or ()]


_FOREIGN_FOLDERS = tuple(
    f"{folder}{os.sep}"
    for folder in (
        *(sysconfig.get_path("stdlib"), *(p for p in sys.path if p.endswith(".zip"))),
        *("/proc", "/sys", "/dev", *our_folders()),
    )
)
