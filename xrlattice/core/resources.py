"""The cores and the memory that this process may use, and refusals of work that needs more."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Windows has no `resource` module, so only absurd requests are refused there.
_UNKNOWN_MEMORY = 64 << 30
# Smaller requests always fit, so they need not read the limits.
_NEGLIGIBLE_BYTES = 1e8


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of all above it, in version 1 or 2.

    Each of them may set a limit.
    """
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                cgroup = Path(path.lstrip("/"))
                for mount in {controllers, controllers and controller}:
                    yield from (_CGROUPS / mount / folder for folder in (cgroup, *cgroup.parents))


def _numbers(*paths: Path) -> list[int]:
    """Return the positive numbers in these files, or none if one is absent or says "max" or −1."""
    try:
        numbers = [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


@functools.cache
def _cpu_quota() -> float:
    quotas = [
        _numbers(folder / "cpu.max")
        or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        for folder in _cgroup_folders("cpu")
    ]
    return min((quota / period for quota, period in filter(None, quotas)), default=math.inf)


def cores() -> int:
    """Return how many cores the process may run on, or its container's quota if that is less."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, _cpu_quota()))


def memory_limit() -> int:
    """Return the bytes that this process may use.

    That is the least of the machine's memory, the container's limit and the process's own limits.
    """
    if sys.platform == "win32":
        return _UNKNOWN_MEMORY
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    return min(limit for limit in limits if limit > 0)


def fits_in_memory(size: float) -> bool:
    return size <= _NEGLIGIBLE_BYTES or size <= memory_limit()


def require_memory(size: float, what: str, remedy: str) -> None:
    if not fits_in_memory(size):
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and the limit here is "
            f"{memory_limit() / 1e9:,.1f} GB. {remedy}"
        )
