"""What can be known of the modules that a user's program has imported."""

import contextlib
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import FrameType, FunctionType, ModuleType

from whittle_common.base.held import FILE_MODULE_PREFIX
from whittle_common.plugins.sources import is_users, state_of

_imported_from: dict[int, tuple[ModuleSpec | None, str]] = {}
"""The state of each module's file as it was run. `importlib.reload` makes a new spec."""


def file_of(module: object) -> str:
    """Asks nothing of a lazy module, which would load it."""
    with contextlib.suppress(AttributeError):
        file = object.__getattribute__(module, "__dict__").get("__file__")
        return file if isinstance(file, str) and file.endswith(".py") else ""
    return ""


def remember(module: ModuleType, state: str) -> str:
    """The first state that was told of this module's file."""
    return _imported_from.setdefault(id(module.__spec__), (module.__spec__, state))[1]


def is_outdated(module: ModuleType) -> bool:
    """Whether its file is known to have been edited since it was imported."""
    state = state_of("file", file_of(module))
    return remember(module, state if _matches_bytecode(module) else "") != state


def _matches_bytecode(module: ModuleType) -> bool:
    """An import leaves the source's time and size in the cached bytecode's header (PEP 552)."""
    try:
        header = Path(getattr(module.__spec__, "cached", None) or "").read_bytes()[4:16]
        source = Path(file_of(module)).stat()
    except OSError:
        return True
    stamp = (0, int(source.st_mtime), source.st_size)
    return any(header[:4]) or header == b"".join((n % 2**32).to_bytes(4, "little") for n in stamp)


def packages_in_use() -> set[str]:
    """Those of which the calling program's variables hold a module, class, function or object."""
    scopes = [vars(sys.modules["__main__"])]
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        in_plugin = str(frame.f_globals.get("__name__")).startswith(FILE_MODULE_PREFIX)
        if is_users(frame.f_code.co_filename) and not in_plugin:
            scopes += [frame.f_globals, frame.f_locals]
        frame = frame.f_back
    return {_home(value).partition(".")[0] for scope in scopes for value in list(scope.values())}


def _home(value: object) -> str:
    if type(value) is ModuleType:
        return value.__name__
    defined = value if issubclass(type(value), type | FunctionType) else type(value)
    return str(defined.__module__)
