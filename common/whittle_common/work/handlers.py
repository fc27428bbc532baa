"""Handlers: the named functions that do real work, the same on a device and at the edge."""

import importlib
import math
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from whittle_common.base import limits
from whittle_common.base.errors import InputError, suggestion
from whittle_common.base.plugins import blaming, import_file
from whittle_common.work.batches import BatchResult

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


def run_items(
    function: Handler, items: Sequence[bytes], budget_s: float, room_bytes: float = math.inf
) -> tuple[BatchResult, BaseException | None]:
    """Work through items until the budget, the room or a failure ends it; and that failure."""
    results: list[bytes] = []
    began, cause, error = time.monotonic(), None, None
    for item in items:
        try:
            result = function(item)
            if not isinstance(result, bytes | bytearray | memoryview):
                raise TypeError(f"a handler must return bytes, not {type(result).__name__}")
        except (Exception, SystemExit) as raised:
            text = f"{type(raised).__name__}: {raised}"[:_LONGEST_ERROR]
            cause, error = raised, text.encode(errors="replace").decode()
            break
        result = bytes(result)
        room_bytes -= len(result)
        if room_bytes < 0:
            break
        results.append(result)
        if time.monotonic() - began >= budget_s:
            break
    return BatchResult(results, time.monotonic() - began, error), cause


def run_batch(module: str, name: str, items: Sequence[bytes], budget_s: float) -> BatchResult:
    """What an edge worker does with a batch."""
    if name not in _HANDLERS:
        load_handlers(module)
    return run_items(find_handler(name), items, budget_s, limits.BATCH_BYTES)[0]
