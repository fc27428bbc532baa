"""Finds policies, learners and priors by name: built in, installed, or in the user's file."""

import contextlib
import functools
import hashlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from whittle_common.base.errors import InputError, suggestion

if TYPE_CHECKING:
    from whittle_common.base.arrays import Floats


def split_file_spec(spec: str) -> tuple[str, str] | None:
    """(FILE.py, NAME) for a plug-in in a file, None for a plain name."""
    path, _, name = spec.rpartition(":")
    return (path, name) if path.endswith(".py") else None


def public_name(spec: str) -> str:
    """The name by which both ends know a plug-in: its folder is nobody else's business."""
    parts = split_file_spec(spec)
    return spec if parts is None else f"{Path(parts[0]).name}:{parts[1]}"


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn whatever a user's code raises into an error that names it and the line."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)[2:]
        theirs = [frame for frame in frames if not frame.filename.startswith("<frozen")]
        place = f" at {Path(theirs[0].filename).name}, line {theirs[0].lineno}" if theirs else ""
        text = " ".join(str(error).split())
        raise InputError(f"{culprit} raised {type(error).__name__}{place}: {text}") from error


def one_number_per_user(culprit: str, values: Any, users: int) -> "Floats":
    """Check the shape of what a plug-in returned."""
    # Edge workers load their handlers through this module, and need no NumPy.
    import numpy as np

    try:
        numbers = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or values is None or numbers.shape != (users,):
        got = type(values).__name__
        if numbers is not None and numbers.ndim:
            got = f"shape {numbers.shape}"
        raise InputError(f"{culprit} must return one number per user, shape ({users},), not {got}")
    return numbers


def import_file(path: str) -> ModuleType:
    """Run a user's file, once for each version of it."""
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise InputError(f"{path}: no such file")
    return _import_version(file, hashlib.sha256(bytes(file) + file.read_bytes()).hexdigest())


@functools.cache
def _import_version(file: Path, digest: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"whittle_edge_plugin_{digest[:16]}", file)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # As for a script, modules beside the file can be imported.
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    with blaming(str(file)):
        # Compiled afresh: cached bytecode misses an edit made within the same second.
        exec(compile(file.read_bytes(), file, "exec"), module.__dict__)
    return module


class Registry:
    """The named things of one kind."""

    def __init__(self, kind: str, entry_point_group: str) -> None:
        self.kind = kind
        self._group = entry_point_group
        self._items: dict[str, Any] = {}
        self.built_in: tuple[str, ...] = ()

    def add(self, name: str, item: Any) -> None:
        if name in self.built_in:
            raise InputError(f"the {self.kind} name {name!r} is built in; choose another")
        self._items[name] = item

    def seal(self) -> None:
        """Mark everything added so far as built in."""
        self.built_in = tuple(self._items)

    def only_in_this_process(self, spec: str) -> bool:
        """Whether a new process would fail to find it."""
        return spec in self._items and spec not in self.built_in and spec not in self._installed()

    def find(self, spec: str) -> Any:
        if parts := split_file_spec(spec):
            return self._from_file(*parts)
        if spec.endswith(".py"):
            raise InputError(f"name the {self.kind} in that file too, as {spec}:NAME")
        if spec in self._items:
            return self._items[spec]
        installed = self._installed()
        if spec not in installed:
            choices = suggestion(spec, dict.fromkeys([*self._items, *installed]))
            raise InputError(f"unknown {self.kind} {spec!r}; {choices}, or give FILE.py:NAME")
        with blaming(f"{self.kind} {spec!r}"):
            return installed[spec].load()

    def _installed(self) -> dict[str, Any]:
        from importlib.metadata import entry_points

        return {entry.name: entry for entry in entry_points(group=self._group)}

    def _from_file(self, path: str, name: str) -> Any:
        module = import_file(path)
        offered = {
            key: item
            for key, item in (self._items | vars(module)).items()
            if getattr(item, "__module__", None) == module.__name__
        }
        item = offered.get(name, getattr(module, name, None))
        if not callable(item):
            choices = suggestion(name, offered) if offered else "it defines none"
            raise InputError(f"{path} has no {self.kind} {name!r}; {choices}")
        return item
