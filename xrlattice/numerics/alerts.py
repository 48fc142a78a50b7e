"""Warnings that point at the user's line, and refusals of work that cannot fit in memory."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import warnings
from pathlib import Path

_OWN_FRAMES = (str(Path(__file__).parents[1]), contextlib.__file__, functools.__file__)
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_UNKNOWN_MEMORY = 64 << 30


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OWN_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def memory_limit() -> int:
    """The bytes this process may use: the least of the machine's, the container's and its own."""
    if sys.platform == "win32":
        return _UNKNOWN_MEMORY
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > 1e8 and size > (limit := memory_limit()):
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
