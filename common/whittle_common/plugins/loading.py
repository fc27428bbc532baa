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
from typing import TYPE_CHECKING, Any, ClassVar

from whittle_common.base.errors import InputError, PluginError, suggestion
from whittle_common.base.held import FILE_MODULE_PREFIX, Held, registered_name
from whittle_common.plugins.sources import is_users

if TYPE_CHECKING:
    from whittle_common.base.arrays import Floats


def split_file_spec(spec: str) -> tuple[str, str] | None:
    """(FILE.py, NAME) for a plug-in in a file, None for a plain name."""
    path, _, name = spec.rpartition(":")
    return (path, name) if path.endswith(".py") else None


def public_name(spec: str) -> str:
    """The name by which both ends know a plug-in: its folder is nobody else's business."""
    parts = split_file_spec(spec)
    return str(spec) if parts is None else f"{Path(parts[0]).name}:{parts[1]}"


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Turn whatever a user's code raises into an error that names it and the line."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)[2:]
        frames = [frame for frame in frames if not frame.filename.startswith("<frozen")]
        # The innermost of the user's own lines: a library's says little.
        typed = ("<stdin", "<string", "<ipython", "<python")
        own = [f for f in frames if is_users(f.filename) or f.filename.startswith(typed)]
        lines = [f" at {Path(f.filename).name}, line {f.lineno}" for f in own[-1:] or frames[:1]]
        text = " ".join(str(error).split())
        fault = PluginError(f"{culprit} raised {type(error).__name__}{''.join(lines)}: {text}")
        fault.traceback = "".join(traceback.format_exception(error))
        raise fault from error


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
    return _import_version(*version_of(path))


def version_of(path: str) -> tuple[Path, str]:
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise InputError(f"{path}: no such file")
    return file, hashlib.sha256(bytes(file) + file.read_bytes()).hexdigest()


def execute(file: Path, digest: str, source: bytes | None = None) -> ModuleType:
    spec = importlib.util.spec_from_file_location(FILE_MODULE_PREFIX + digest[:16], file)
    assert spec is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    search_in(str(file.parent))
    with blaming(str(file)):
        # Compiled afresh: cached bytecode misses an edit made within the same second.
        exec(compile(source or file.read_bytes(), file, "exec"), module.__dict__)
    return module


_import_version = functools.cache(execute)


def search_in(folder: str) -> None:
    """Let imports find a folder's modules: after the libraries, but before other plug-ins'."""
    libraries = [number for number, entry in enumerate(sys.path) if not is_users(entry)]
    place = max(libraries, default=-1) + 1
    if folder not in sys.path[: place + 1]:
        sys.path[place:] = [folder, *(entry for entry in sys.path[place:] if entry != folder)]


class Loader:
    """Runs a plug-in's code when it is asked for. Simulations and experiments use a subclass."""

    def file(self, path: str) -> ModuleType:
        return import_file(path)

    def installed(self, entry_point: Any) -> Any:
        return entry_point.load()


class Registry:
    """The named things of one kind."""

    loader: ClassVar[Loader] = Loader()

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
        registered = spec in self._items and spec not in self.built_in
        return isinstance(spec, Held) or (registered and spec not in self._installed())

    def announced(self, spec: str) -> str:
        """Its public name, on which no user's function passes for a built-in plug-in."""
        mistakable = isinstance(spec, Held) and str(spec) in self.built_in
        return public_name(spec) + "()" * mistakable

    def sendable(self, spec: str) -> str:
        """The same plug-in, in a form that a child process finds."""
        return Held.of(self.find(spec), str(spec)) if self.only_in_this_process(spec) else spec

    def home(self, spec: str) -> str | None:
        """The folder of a plug-in's file, or its installed package, if it has either."""
        if parts := split_file_spec(spec):
            return str(Path(parts[0]).expanduser().resolve().parent)
        if spec in self.built_in or self.only_in_this_process(spec):
            return None
        return str(self._installed()[spec].module.partition(".")[0])

    def find(self, spec: str) -> Any:
        if isinstance(spec, Held):
            return spec.item
        if parts := split_file_spec(spec):
            return self._from_file(*parts)
        if spec.endswith(".py"):
            raise InputError(f"name the {self.kind} in that file too, as {spec}:NAME")
        if spec in self.built_in:
            return self._items[spec]
        installed = self._installed()
        if spec in self._items:
            # An installed plug-in registers itself too, and may have changed since.
            home = installed[spec].module.partition(".")[0] if spec in installed else None
            if str(getattr(self._items[spec], "__module__", "")).partition(".")[0] != home:
                return self._items[spec]
        if spec not in installed:
            choices = suggestion(spec, dict.fromkeys([*self._items, *installed]))
            raise InputError(f"unknown {self.kind} {spec!r}; {choices}, or give FILE.py:NAME")
        with blaming(f"{self.kind} {spec!r}"):
            return self.loader.installed(installed[spec])

    def _installed(self) -> dict[str, Any]:
        from importlib.metadata import entry_points

        return {entry.name: entry for entry in entry_points(group=self._group)}

    def _from_file(self, path: str, name: str) -> Any:
        module = self.loader.file(path)
        # Another file may since have registered the same name.
        named = {registered_name(item): item for item in list(vars(module).values())}
        offered = {
            key: item
            for key, item in (self._items | named | vars(module)).items()
            if key and getattr(item, "__module__", None) == module.__name__
        }
        item = offered.get(name, getattr(module, name, named.get(name)))
        if not callable(item):
            choices = suggestion(name, offered) if offered else "it defines none"
            raise InputError(f"{path} has no {self.kind} {name!r}; {choices}")
        return item
