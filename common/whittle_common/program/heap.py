"""Making memory cheaper: large buffers are reused, and garbage is collected less often."""

import contextlib
import functools
import gc
from collections.abc import Iterator

_LARGEST_REUSED_BYTES = 16_000_000


@functools.cache
def reuse_large_buffers() -> None:
    """glibc hands freed megabytes back to the system, and the next buffer faults each page in anew.

    That makes a copy ten times as slow. It raises its thresholds once it has seen a larger block
    freed, so it is shown one, whose pages are never touched. Other allocators take no notice.
    """
    bytes(_LARGEST_REUSED_BYTES)


@contextlib.contextmanager
def rare_collections() -> Iterator[None]:
    """Each message makes a few short-lived objects. At the default threshold they are taken for
    survivors, and full collections over every stream follow."""
    before = gc.get_threshold()
    gc.set_threshold(50_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)
