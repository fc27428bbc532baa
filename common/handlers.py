"""Handlers: the named functions that do real work, the same on a device and at the edge."""

import importlib
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from common import limits
from common.errors import InputError, suggestion
from common.plugins import blaming, import_file

Handler = Callable[[bytes], bytes]
_Handler = TypeVar("_Handler", bound=Handler)
_HANDLERS: dict[str, Handler] = {}
_LONGEST_ERROR = 2000


def handler(name: str) -> Callable[[_Handler], _Handler]:
    """Register a function from bytes to bytes. It must be safe to run twice on the same item."""
    if not isinstance(name, str):
        raise InputError('a handler needs a name: write @handler("name")')

    def register(function: _Handler) -> _Handler:
        _HANDLERS[name] = function
        return function

    return register


def find_handler(name: str) -> Handler:
    if name not in _HANDLERS:
        choices = suggestion(name, _HANDLERS) if _HANDLERS else "none is registered with @handler"
        raise InputError(f"unknown handler {name!r}; {choices}")
    return _HANDLERS[name]


def load_handlers(module: str) -> tuple[str, ...]:
    """Import a module, by name or by file, and return the names of all handlers."""
    if module.endswith(".py"):
        import_file(module)
    else:
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        with blaming(f"importing {module}"):
            importlib.import_module(module)
    if not _HANDLERS:
        raise InputError(f"{module} registers no function with @handler")
    return tuple(_HANDLERS)


@dataclass(slots=True)
class BatchResult:
    results: list[bytes]
    """For the first items, in order; fewer than were sent if time or room ran out."""
    busy_s: float
    error: str | None = None
    """What the handler raised on the item after those."""


def apply_handler(function: Handler, item: bytes) -> bytes:
    result = function(item)
    if not isinstance(result, bytes | bytearray | memoryview):
        raise TypeError(f"a handler must return bytes, not {type(result).__name__}")
    return bytes(result)


def describe(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}"[:_LONGEST_ERROR]
    return text.encode(errors="replace").decode()


def run_batch(module: str, name: str, items: Sequence[bytes], budget_s: float) -> BatchResult:
    """What an edge worker does with a batch."""
    if name not in _HANDLERS:
        load_handlers(module)
    function, began = find_handler(name), time.monotonic()
    outcome, room = BatchResult([], 0.0), limits.BATCH_BYTES
    for item in items:
        try:
            result = apply_handler(function, item)
        except (Exception, SystemExit) as error:
            outcome.error = describe(error)
            break
        room -= len(result)
        if room < 0:
            break
        outcome.results.append(result)
        if time.monotonic() - began >= budget_s:
            break
    outcome.busy_s = time.monotonic() - began
    return outcome
