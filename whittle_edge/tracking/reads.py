"""What plug-ins have read besides their own files: modules, data, listings and variables.

That tells when a plug-in must be loaded again, and whether a stored result is still its own. An
audit hook hears of whatever Python opens while a plug-in's code is on the stack. It cannot hear of
files that a native library opens, nor of the environment, so the source is searched for those.
"""

import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, ClassVar

from whittle_common.base.errors import WhittleEdgeWarning
from whittle_common.plugins.loading import Loader, Registry, execute, search_in, version_of
from whittle_common.plugins.sources import Resource, imported_names, is_users, mentions, state_of
from whittle_edge.tracking.modules import file_of, is_outdated, packages_in_use, remember

_LISTINGS = ("os.listdir", "os.scandir")
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND


def track_plugins() -> None:
    """From now on this process loads a plug-in again whenever anything that it read has changed."""
    Registry.loader = _TrackingLoader()


class _TrackingLoader(Loader):
    def file(self, path: str) -> ModuleType:
        file, digest = version_of(path)
        reads, source = ReadSet.of(str(file.parent)), file.read_bytes()
        search_in(str(file.parent))

        def load() -> ModuleType:
            reads.add_code(str(file), source)
            return execute(file, digest, source)

        module: ModuleType = reads.load(digest, load)
        return module

    def installed(self, entry_point: Any) -> Any:
        reads = ReadSet.of(entry_point.module.partition(".")[0])

        def load() -> Any:
            reads.add_imported([entry_point.module])
            item = entry_point.load()
            if file := file_of(sys.modules[entry_point.module]):
                reads.add_code(file, Path(file).read_bytes())
            return item

        return reads.load(entry_point.value, load)


class ReadSet:
    """What the plug-ins of one home have read. A home is a folder, or an installed package.

    Each home has its own copies of the modules that only plug-ins use, so two folders may both
    have a helper.py. Those that the calling program uses stay as they are, and are shared.
    """

    _by_home: ClassVar[dict[str, "ReadSet"]] = {}
    _by_code: ClassVar[dict[str, "ReadSet"]] = {}
    _current: ClassVar["ReadSet | None"] = None
    _loading: ClassVar["ReadSet | None"] = None

    def __init__(self, home: str) -> None:
        self.found: dict[Resource, str] = {}
        """The state of each thing when it was first read."""
        self.complete = True
        """False if a module had been imported before, and may have read or been told anything."""
        self._home = home
        self._code: set[str] = set()
        self._loaded: dict[str, Any] = {}
        self._set_aside: dict[str, ModuleType] = {}
        self._callers: dict[str, ModuleType] = {}
        self._hidden: dict[str, ModuleType] = {}
        """Those of the caller's of which a plug-in, as it loads, gets a copy of its own."""

    @classmethod
    def of(cls, home: str) -> "ReadSet":
        """Make this home's modules the ones that imports find, afresh if anything has changed."""
        if not cls._by_home:
            sys.addaudithook(_hear)
        known = cls._by_home.get(home)
        if known is None or any(state_of(*what) != was for what, was in known.found.items()):
            importlib.invalidate_caches()
            cls._by_home[home] = cls(home)
        reads = cls._by_home[home]
        if reads is not cls._current:
            if cls._current is not None:
                cls._current._step_aside()
            for name, module in reads._set_aside.items():
                sys.modules.setdefault(name, module)
            cls._by_code.update(dict.fromkeys(reads._code, reads))
            cls._current = reads
        return reads

    @classmethod
    def last_of(cls, home: str | None) -> "ReadSet | None":
        """As it stands, even if it is out of date."""
        return cls._by_home.get(home or "")

    def load(self, version: str, loader: Callable[[], Any]) -> Any:
        """What the loader returns, called once for each version."""
        if version not in self._loaded:
            outer, ReadSet._loading = ReadSet._loading, self
            try:
                self._loaded[version] = loader()
                self._warn_of_hidden()
            finally:
                ReadSet._loading = outer
                sys.modules.update(self._hidden)
                self._hidden = {}
        return self._loaded[version]

    def add_code(self, file: str, source: bytes) -> None:
        """Whatever the code in this file reads belongs here."""
        self._code.add(file)
        self._by_code[file] = self
        for resource in mentions(source, Path(file).parent):
            self._note(resource)
        self.add_imported(imported_names(source))

    def add_imported(self, names: Iterable[str]) -> None:
        """Share those of these modules, and of their parts, that the caller has imported."""
        packages = {name.partition(".")[0] for name in names} - {"__main__"}
        theirs = {
            name: module
            for name, module in list(sys.modules.items())
            if name.partition(".")[0] in packages and (file := file_of(module))
            if file not in self._code and is_users(file)
        }
        self._callers |= theirs
        self.complete &= not theirs
        unfit = {name.partition(".")[0] for name in theirs if self._is_unfit(name, theirs[name])}
        for name in theirs:
            if self._loading is self and name.partition(".")[0] in unfit:
                self._hidden[name] = sys.modules.pop(name)
        for module in theirs.values():
            self._note(("file", file_of(module)))

    def _is_unfit(self, name: str, module: ModuleType) -> bool:
        """It is old, or this home has another module of that name."""
        beside = Path(self._home, f"{name}.py")
        return is_outdated(module) or (beside.is_file() and not beside.samefile(file_of(module)))

    def _warn_of_hidden(self) -> None:
        for name in self._hidden:
            if "." not in name and name not in sys.modules:
                warnings.warn(
                    f"if a plug-in imports {name} inside a function, it gets the {name} that this "
                    "program imported, which is old or another folder's; import it at the top",
                    WhittleEdgeWarning,
                    stacklevel=2,
                )

    def _note(self, resource: Resource) -> None:
        if resource not in self.found:
            # Entered first, since the hook also hears of the reading that follows.
            self.found[resource] = ""
            self.found[resource] = state_of(*resource)
            kind, name = resource
            if kind == "file" and name.endswith(".py") and Path(name).is_file():
                self.add_code(name, Path(name).read_bytes())

    def _step_aside(self) -> None:
        own = {
            name: module
            for name, module in list(sys.modules.items())
            if name != "__main__" and ("file", file_of(module)) in self.found
            if module is not self._callers.get(name)
        }
        wanted = packages_in_use() if own else set()
        for name, module in own.items():
            remember(module, self.found["file", file_of(module)])
            if name.partition(".")[0] not in wanted:
                self._set_aside[name] = sys.modules.pop(name)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" and event not in _LISTINGS:
        return
    caller = sys._getframe().f_back
    reads = ReadSet._loading or _reader_on_stack(caller)
    if reads is None or caller is None or isinstance(arguments[0], int):
        return
    path = os.fsdecode(arguments[0] or ".")
    importing = caller.f_code.co_filename.startswith("<frozen importlib")
    if not is_users(path):
        return
    if event in _LISTINGS:
        if not importing:
            reads._note(("folder", path))
    elif Path(path).parent.name == "__pycache__" and path.endswith(".pyc"):
        if importing:
            # Python then compiles the source. Cached bytecode misses an edit within the second.
            raise OSError("a plug-in's modules are compiled afresh")
    elif not arguments[2] & _WRITING:
        reads._note(("file", path))


def _reader_on_stack(frame: FrameType | None) -> ReadSet | None:
    while frame is not None:
        found = ReadSet._by_code.get(frame.f_code.co_filename)
        # A script may name itself as a plug-in.
        if found is not None and frame.f_globals.get("__name__") != "__main__":
            return found
        frame = frame.f_back
    return None
