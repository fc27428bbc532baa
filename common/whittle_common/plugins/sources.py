"""What a user's source refers to, and the present state of such things."""

import ast
import functools
import hashlib
import importlib.util
import os
import re
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path

Resource = tuple[str, str]
"""A kind, which is "file", "folder" or "variable", and a name."""

_OUR_PACKAGES = ("whittle_common", "user_agent", "bs_server", "whittle_edge")
_MODEL_FILE = re.compile(
    r"[^\n\0]{1,200}\.(npy|npz|pt|pth|onnx|ort|safetensors|h5|hdf5|keras|tflite|pb|ckpt|gguf|bin"
    r"|pkl|pickle|joblib|ubj|model|zip|parquet|arrow|feather)"
)
_VARIABLE = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_LARGE_BYTES = 2**20


def state_of(kind: str, name: str) -> str:
    """A digest that changes with a file's contents, a folder's entries or a variable's value."""
    path = Path(name)
    try:
        if kind == "variable":
            content = os.fsencode(os.environ[name])
        elif kind == "folder":
            entries = set(os.listdir(name)) - {"__pycache__"}  # noqa: PTH208
            content = os.fsencode("/".join(sorted(entries)))
        elif not path.is_file():
            return "absent"
        elif (status := path.stat()).st_size > _LARGE_BYTES:
            return _large_digest(path, status.st_ino, status.st_size, status.st_ctime_ns)
        else:
            content = path.read_bytes()
    except (OSError, KeyError, ValueError):
        return "absent"
    return hashlib.sha256(content).hexdigest()[:32]


@functools.lru_cache(maxsize=256)
def _large_digest(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def is_users(path: str) -> bool:
    """Whether a path is neither Python's, an installed library's, the system's nor ours."""
    whole = os.path.abspath(path) + os.sep  # noqa: PTH100
    installed = any(f"{os.sep}{kind}-packages{os.sep}" in whole for kind in ("site", "dist"))
    return not (installed or path.startswith("<") or whole.startswith(_FOREIGN_FOLDERS))


def imported_names(source: bytes) -> Iterator[str]:
    for node in _nodes(source):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module


def mentions(source: bytes, folder: Path) -> Iterator[Resource]:
    """The files of models, and the variables, that strings in the source may name."""
    reads_variables = b"environ" in source or b"getenv" in source
    for node in _nodes(source):
        if isinstance(node, ast.Constant) and isinstance(text := node.value, str):
            if _MODEL_FILE.fullmatch(text):
                yield "file", os.path.expanduser(text)  # noqa: PTH111
                yield "file", str(folder / text.lstrip("/"))
            elif reads_variables and _VARIABLE.fullmatch(text):
                yield "variable", text


def our_folders() -> list[Path]:
    specs = filter(None, map(importlib.util.find_spec, _OUR_PACKAGES))
    return [Path(folder) for spec in specs for folder in spec.submodule_search_locations or ()]


def _nodes(source: bytes) -> Iterator[ast.AST]:
    try:
        return ast.walk(ast.parse(source))
    except (SyntaxError, ValueError):
        return iter(())


_FOREIGN_FOLDERS = tuple(
    f"{folder}{os.sep}"
    for folder in (
        *(sysconfig.get_path("stdlib"), *(p for p in sys.path if p.endswith(".zip"))),
        *("/proc", "/sys", "/dev", *our_folders()),
    )
)
