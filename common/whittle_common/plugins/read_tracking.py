"""What plug-ins have read besides their own files: modules, data, listings and variables.

That tells when a plug-in must be loaded again, and whether a stored result is still its own. An
audit hook hears of whatever Python opens while a plug-in's code is on the stack. It cannot hear of
files that a native library opens, nor of the environment, so the source is searched for those.
"""

import contextlib
import importlib
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, ClassVar

from whittle_common.plugins.sources import Sought, imported_names, is_users, mentions, state_of

_LISTINGS = ("os.listdir", "os.scandir")
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND


class Footprint:
    """Of the plug-ins of one home: a folder, or an installed package.

    Each home has its own copies of the user's modules, so two folders may both have a helper.py.
    """

    _by_home: ClassVar[dict[str, "Footprint"]] = {}
    _by_code: ClassVar[dict[str, "Footprint"]] = {}
    _current: ClassVar["Footprint | None"] = None
    _loading: ClassVar["Footprint | None"] = None

    def __init__(self) -> None:
        self.found: dict[Sought, str] = {}
        """The state of each thing when it was first read."""
        self.complete = True
        """False if a module had been imported before, and may have read or been told anything."""
        self._code: set[str] = set()
        self._loaded: dict[str, Any] = {}
        self._set_aside: dict[str, ModuleType] = {}

    @classmethod
    def of(cls, home: str) -> "Footprint":
        """Make this home's modules the ones that imports find, afresh if anything has changed."""
        if not cls._by_home:
            sys.addaudithook(_hear)
        known = cls._by_home.get(home)
        if known is None or any(state_of(*what) != was for what, was in known.found.items()):
            importlib.invalidate_caches()
            cls._by_home[home] = cls()
        footprint = cls._by_home[home]
        if footprint is not cls._current:
            if cls._current is not None:
                cls._current._step_aside()
            sys.modules.update(footprint._set_aside)
            cls._by_code.update(dict.fromkeys(footprint._code, footprint))
            cls._current = footprint
        return footprint

    @classmethod
    def last_of(cls, home: str) -> "Footprint | None":
        """As it stands, even if it is out of date."""
        return cls._by_home.get(home)

    def load(self, version: str, loader: Callable[[], Any]) -> Any:
        """What the loader returns, called once for each version."""
        if version not in self._loaded:
            outer, Footprint._loading = Footprint._loading, self
            try:
                self._loaded[version] = loader()
            finally:
                Footprint._loading = outer
        return self._loaded[version]

    def add_code(self, file: str, source: bytes) -> None:
        """Whatever the code in this file reads belongs here."""
        self._code.add(file)
        self._by_code[file] = self
        for sought in mentions(source, Path(file).parent):
            self._note(sought)
        self.add_imported(imported_names(source))

    def add_imported(self, names: Iterable[str]) -> None:
        """Take over those of these modules, and of their parts, that the caller has imported."""
        packages = {name.partition(".")[0] for name in names} - {"__main__"}
        theirs = {
            name: file
            for name, module in list(sys.modules.items())
            if name.partition(".")[0] in packages and (file := _file_of(module))
            if file not in self._code and is_users(file)
        }
        if any(map(_edited_lately, theirs.values())):
            for name in theirs:
                del sys.modules[name]
            return
        for file in theirs.values():
            self.complete = False
            self._note(("file", file))

    def _note(self, sought: Sought) -> None:
        if sought not in self.found:
            # Entered first, since the hook also hears of the reading that follows.
            self.found[sought] = ""
            self.found[sought] = state_of(*sought)
            kind, name = sought
            if kind == "file" and name.endswith(".py") and Path(name).is_file():
                self.add_code(name, Path(name).read_bytes())

    def _step_aside(self) -> None:
        self._set_aside = {
            name: sys.modules.pop(name)
            for name, module in list(sys.modules.items())
            if name != "__main__" and ("file", _file_of(module)) in self.found
        }


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" and event not in _LISTINGS:
        return
    caller = sys._getframe().f_back
    footprint = Footprint._loading or _footprint_on_stack(caller)
    if footprint is None or caller is None or isinstance(arguments[0], int):
        return
    path = os.fsdecode(arguments[0] or ".")
    importing = caller.f_code.co_filename.startswith("<frozen importlib")
    if not is_users(path):
        return
    if event in _LISTINGS:
        if not importing:
            footprint._note(("folder", path))
    elif importing and Path(path).parent.name == "__pycache__" and path.endswith(".pyc"):
        # Python then compiles the source. Cached bytecode misses an edit within the same second.
        raise OSError("a plug-in's modules are compiled afresh")
    elif not arguments[2] & _WRITING:
        footprint._note(("file", path))


def _footprint_on_stack(frame: FrameType | None) -> Footprint | None:
    while frame is not None:
        found = Footprint._by_code.get(frame.f_code.co_filename)
        # A script may name itself as a plug-in.
        if found is not None and frame.f_globals.get("__name__") != "__main__":
            return found
        frame = frame.f_back
    return None


def _file_of(module: object) -> str:
    """Asks nothing of a lazy module, which would load it."""
    with contextlib.suppress(AttributeError):
        file = object.__getattribute__(module, "__dict__").get("__file__")
        return file if isinstance(file, str) and file.endswith(".py") else ""
    return ""


def _edited_lately(file: str) -> bool:
    """Whether it may have changed since this process imported it."""
    try:
        import psutil

        # The system rounds the time at which it started down to the second.
        return Path(file).stat().st_mtime >= psutil.Process().create_time()
    except (ImportError, OSError):
        return False
