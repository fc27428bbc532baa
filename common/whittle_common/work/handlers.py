"""Handlers: the named functions and classes that do real work, on a device and at the edge."""

import importlib
import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from whittle_common.base import limits
from whittle_common.base.errors import InputError, suggestion
from whittle_common.plugins.loading import blaming, import_file

Model = Callable[..., Any]
"""A function, or a class whose instances are one."""

_Model = TypeVar("_Model", bound=Model)
_VALUE_TYPES = (bytes, bytearray, memoryview, str, int, float, list, tuple, dict)


class Tensor(NamedTuple):
    name: str
    dtype: str
    """As NumPy names it."""
    shape: tuple[int, ...]
    """With -1 for an axis of any length."""


class Signature(NamedTuple):
    """What a model takes and gives, where its file says so."""

    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]


@dataclass(frozen=True)
class Handler:
    """A named piece of real work, and how it may be called."""

    name: str
    at_edge: Model
    on_device: Model | None
    batch: int | None
    """The most items in a call, if a call takes a list."""
    mix: bool = True
    """A call may hold the items of several devices."""
    signature: Signature | None = None
    version: str = ""


HANDLERS: dict[str, Handler] = {}


def handler(
    name: str, *, batch: int | None = None, on_device: bool | Model = True, mix: bool = True
) -> Callable[[_Model], _Model]:
    """Register a function or class under a name. It must be safe to run twice on the same item.

    A class is built once in each worker and on the device. With `batch`, a call takes a list of at
    most so many items and returns a list. `on_device` is False if the device cannot run it, or a
    smaller function or class that the device runs in its place. With `mix=False`, a call never
    holds the items of two devices.
    """
    if not isinstance(name, str):
        raise InputError('a handler needs a name: write @handler("name")')
    most = limits.ITEMS_PER_BATCH
    if batch is not None and not (type(batch) is int and 1 <= batch <= most):
        raise InputError(f"batch must be a whole number from 1 to {most:,}, not {batch!r}")
    if not (isinstance(on_device, bool) or callable(on_device)):
        raise InputError(f"on_device must be True, False, a function or a class, not {on_device!r}")
    if not isinstance(mix, bool):
        raise InputError(f"mix must be True or False, not {mix!r}")

    def register(model: _Model) -> _Model:
        own = on_device if callable(on_device) else model if on_device else None
        _check_model(name, model)
        _check_model(name, own or model)
        HANDLERS[name] = Handler(name, model, own, batch, mix)
        return model

    return register


def has_set_up(model: Model) -> bool:
    """A built-in type such as `bytes` is a function of an item like any other."""
    return isinstance(model, type) and "__call__" in dir(model)


def _check_model(name: str, model: Model) -> None:
    if isinstance(model, type) and not (has_set_up(model) or issubclass(model, _VALUE_TYPES)):
        raise InputError(f"the handler {name!r} is a class, and needs a __call__(self, item)")
    call = inspect.getattr_static(model, "__call__") if has_set_up(model) else model
    if inspect.iscoroutinefunction(call) or inspect.isasyncgenfunction(call):
        raise InputError(f"the handler {name!r} runs outside any event loop; drop its `async`")


def find_handler(name: str) -> Handler:
    if not isinstance(name, str):
        known = [h.name for h in HANDLERS.values() if name is h.at_edge or name is h.on_device]
        example = repr(known[0]) if known else 'the "name" in its @handler("name")'
        raise InputError(f"give a handler's name, here {example}, not a {type(name).__name__}")
    if name not in HANDLERS:
        choices = suggestion(name, HANDLERS) if HANDLERS else "none is registered with @handler"
        raise InputError(f"unknown handler {name!r}; {choices}")
    return HANDLERS[name]


def _import_module(module: str) -> None:
    advice = "give a module that can be imported from here, such as work, or a file, as work.py"
    if not module or module.startswith(".") or {"/", ":"} & set(module):
        raise InputError(f"{module!r} names no module; {advice}")
    try:
        importlib.import_module(module)
    except ModuleNotFoundError as error:
        # Otherwise it is the module that lacks something.
        if f"{module}.".startswith(f"{error.name}."):
            raise InputError(f"{error}; {advice}") from None
        raise


def load_handlers(module: str) -> tuple[str, ...]:
    """Import a module, by name or by file, and return the names of all handlers. Builds none."""
    if module.endswith(".py"):
        import_file(module)
    else:
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        with blaming(f"importing {module}"):
            _import_module(module)
    if not HANDLERS:
        raise InputError(f"{module} registers no function with @handler")
    return tuple(HANDLERS)
