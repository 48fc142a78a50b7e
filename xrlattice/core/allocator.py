"""When glibc keeps freed memory for reuse, and when it gives it back. Elsewhere nothing is done."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import platform
import threading
from collections.abc import Iterator
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# glibc's threshold starts at the first of these, and adapts up to the second.
_FIRST_BYTES, _ADAPTED_BYTES = 2**17, 2**25
_lock, _users = threading.Lock(), set[int]()


@functools.cache
def _glibc() -> Any:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def release_freed_memory() -> None:
    """Make glibc give freed memory back to the system.

    It keeps what each thread has freed, though arrays over 32 MB never reuse that.
    """
    if (glibc := _glibc()) is not None:
        glibc.malloc_trim(0)


@contextlib.contextmanager
def reused_memory() -> Iterator[None]:
    """Reuse the memory of temporary arrays while any thread is inside, also on a dask worker.

    Dask sets MALLOC_TRIM_THRESHOLD_ for its workers, so that they give freed memory back. As a side
    effect glibc stops adapting another threshold, and takes fresh pages for every array over
    128 kB. That doubles the time of a joint fill.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_low = trim.isdecimal() and int(trim) < _ADAPTED_BYTES
    is_chosen = "MALLOC_MMAP_THRESHOLD_" in os.environ or "GLIBC_TUNABLES" in os.environ
    if is_chosen or not is_low or (glibc := _glibc()) is None:
        yield
        return
    with _lock:
        _users.add(threading.get_ident())
        glibc.mallopt(_M_MMAP_THRESHOLD, _ADAPTED_BYTES)
        glibc.mallopt(_M_TRIM_THRESHOLD, 2 * _ADAPTED_BYTES)  # as glibc pairs them
    try:
        yield
    finally:
        with _lock:
            _users.discard(threading.get_ident())
            if not _users:
                glibc.mallopt(_M_MMAP_THRESHOLD, _FIRST_BYTES)
                glibc.mallopt(_M_TRIM_THRESHOLD, int(trim))
                release_freed_memory()
