"""A function or a class, standing where a scenario names a plug-in."""

import contextlib
import functools
import pickle
import sys
from typing import Any, Self

from whittle_common.base.errors import InputError

NAME_MARK = "plugin_name"
FILE_MODULE_PREFIX = "whittle_edge_plugin_"


class Held(str):
    """As text it is the plug-in's name. `item` is the plug-in."""

    item: Any

    @classmethod
    def of(cls, item: Any, name: str | None = None) -> Self:
        held = cls(name or _name_of(item))
        held.item = item
        return held

    def __eq__(self, other: object) -> bool:
        """Never a name's equal: a user's function may well be called `greedy`."""
        return isinstance(other, Held) and other.item is self.item and str(other) == str(self)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((str(self), id(self.item)))

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return _restored, (pickled_whole(self.item), str(self))
        except Exception as error:
            raise InputError(
                f"{self!r} cannot be sent to another process ({error}); "
                "put it in a file and name it as FILE.py:NAME"
            ) from error


def pickled_whole(item: Any) -> bytes:
    """With the code that no other process could import: a notebook's, a script's or a file's."""
    import cloudpickle

    with contextlib.ExitStack() as stack:
        for name in sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            if name.startswith(FILE_MODULE_PREFIX):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return bytes(cloudpickle.dumps(item))


def _restored(item: bytes, name: str) -> Held:
    return Held.of(pickle.loads(item), name)


def registered_name(item: Any) -> str:
    """What a decorator called it, if any did. An object goes by its class's."""
    if not callable(item):
        return ""
    owners = (item,) if isinstance(item, type) else (item, type(item))
    names = (getattr(owner, "__dict__", {}).get(NAME_MARK) for owner in owners)
    return next(filter(None, names), "")


def _name_of(item: Any) -> str:
    if name := registered_name(item):
        return name
    if isinstance(item, functools.partial):
        return _name_of(item.func)
    return str(getattr(item, "__name__", type(item).__name__)).strip("<>")
