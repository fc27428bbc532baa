"""The cores and the memory that this process may use, under a container's limits too."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [*_numbers("cpu.max"), *_numbers("cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([allowed or 1, *(math.ceil(time / period) for time, period in quotas if time > 0)])


def memory_bytes() -> int:
    import psutil

    limits = [*_numbers("memory.max"), *_numbers("memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(limit for (limit,) in limits)])


def free_memory_bytes() -> int:
    import psutil

    groups = [
        *_numbers("memory.max", "memory.current"),
        *_numbers("memory.limit_in_bytes", "memory.usage_in_bytes"),
    ]
    return min([psutil.virtual_memory().available, *(limit - used for limit, used in groups)])


def _numbers(*names: str) -> Iterator[list[int]]:
    """What these files hold, in each control group above this process that sets a limit."""
    with contextlib.suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            for folder in (CGROUPS / controllers / level for level in (group, *group.parents)):
                with contextlib.suppress(OSError, ValueError):
                    yield [int(word) for n in names for word in (folder / n).read_text().split()]
