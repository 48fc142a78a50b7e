"""Use the machine's cores, unless the caller is parallel already."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.resources import cores

T = TypeVar("T")
R = TypeVar("R")

# A raster's loops seldom split into more spans than this.
_MAX_WORKERS = 16
_local = threading.local()


def workers() -> int:
    """Return the number of threads that the current call may use."""
    if getattr(_local, "serial", False):
        return 1
    return min(cores(), _MAX_WORKERS)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the pool of this process id. Each has its own, as threads do not survive a fork."""
    return ThreadPoolExecutor(workers(), thread_name_prefix="xrlattice")


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """Run on the current thread alone, as a task of a parallel caller should."""
    before = getattr(_local, "serial", False)
    _local.serial = True
    try:
        with one_blas_thread():
            yield
    finally:
        _local.serial = before


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Return ``[function(item) for item in items]``, using several threads if that is allowed."""
    items = list(items)
    if len(items) < 2 or workers() == 1:
        return [function(item) for item in items]
    with one_blas_thread():
        try:
            results = _pool(os.getpid()).map(serial()(function), items)
        except RuntimeError:  # the calling thread has outlived the main one
            results = map(function, items)
        return list(results)


def spans(count: int, size: int) -> list[tuple[int, int]]:
    """Split `count` items into even (start, stop) ranges of about `size`.

    The ranges do not depend on the number of threads, so sums over them do not either.
    """
    pieces = max(-(-count // size), 1)
    return [(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]


def thread_sum(function: Callable[[T], Any], items: Iterable[T]) -> Any:
    """Return the sum of the results, in the order of the items. Tuples add entry by entry."""
    results = thread_map(function, items)
    return (
        tuple(map(sum, zip(*results, strict=True)))
        if isinstance(results[0], tuple)
        else sum(results)
    )
