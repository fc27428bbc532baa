"""The user's own items for a real handler. They are made beforehand, and offered in turn."""

import functools
import inspect
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from whittle_common.base import limits
from whittle_common.base.errors import InputError, suggestion
from whittle_common.plugins.loading import blaming, import_file, split_file_spec
from whittle_common.work import values

_MOST_ITEMS = 256
_MOST_BYTES = 128_000_000
_CLUTTER = ("thumbs.db", "desktop.ini")


@functools.cache
def sample_items(source: str) -> list[Any]:
    """From a file, a folder of files or FILE.py:function: up to 256 items, or 128 MB of them."""
    function = split_file_spec(source)
    items, size_bytes = [], 0
    for item in itertools.islice(_made(*function) if function else _read(source), _MOST_ITEMS):
        try:
            size_bytes += len(values.encode(item, limits.ITEM_BYTES))
        except values.BadValue as error:
            raise InputError(f"items: one of {source} cannot be sent: {error}") from None
        items.append(item)
        if size_bytes >= _MOST_BYTES:
            break
    if not items:
        raise InputError(f"items: {source} holds none")
    return items


def _made(path: str, name: str) -> Iterator[Any]:
    """A function returns one item, and may take the item's number. A generator yields them."""
    module = import_file(path)
    if not callable(make := getattr(module, name, None)):
        known = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise InputError(f"items: {path} has no function {name!r}; {suggestion(name, known)}")
    with blaming(f"items: {Path(path).name}:{name}"):
        if inspect.isgeneratorfunction(make):
            yield from make()
            return
        parameters = inspect.signature(make).parameters.values()
        numbered = any(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters)
        for number in itertools.count():
            yield make(number) if numbered else make()


def _read(source: str) -> Iterator[Any]:
    """A file's bytes, or the array in a .npy file."""
    path = Path(source)
    if path.suffix == ".py":
        raise InputError(f"items: name the function too, as in {path.name}:frame")
    if not path.exists():
        raise InputError(f"items: {source}: no such file or folder")
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if not file.is_file() or file.name.startswith(".") or file.name.lower() in _CLUTTER:
            continue
        try:
            if file.stat().st_size > limits.ITEM_BYTES:
                raise ValueError(f"an item has at most {limits.ITEM_BYTES:,} bytes")
            if file.suffix.lower() == ".npy":
                import numpy as np

                yield np.load(file, allow_pickle=False)
            else:
                yield file.read_bytes()
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"items: cannot read {file}: {error}") from None
