"""Reusing the memory of large buffers."""

import functools

_LARGEST_REUSED_BYTES = 16_000_000


@functools.cache
def reuse_large_buffers() -> None:
    """glibc hands freed megabytes back to the system, and the next buffer faults each page in anew.

    That makes a copy ten times as slow. It raises its thresholds once it has seen a larger block
    freed, so it is shown one, whose pages are never touched. Other allocators take no notice.
    """
    bytes(_LARGEST_REUSED_BYTES)
