"""Keep BLAS to one thread: our products are small, and its idle threads spin on our cores."""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_lock = threading.Lock()
_users = 0
_held = contextlib.ExitStack()


@functools.cache
def _libraries() -> Any:
    import threadpoolctl

    importlib.import_module("scipy.linalg")  # scipy ships a BLAS of its own: load it first
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _keeper(process: int) -> ThreadPoolExecutor:
    """The thread that sets and lifts the shared limit, in this process.

    threadpoolctl lets only the thread that set such a limit lift it, and the first caller in need
    not be the last one out.
    """
    return ThreadPoolExecutor(1, thread_name_prefix="xrlattice-blas")


@contextlib.contextmanager
def _shared_limit(libraries: Any) -> Iterator[None]:
    """Hold the limit of process-wide libraries for as long as any thread is inside."""
    global _users
    with _lock:
        keeper = _keeper(os.getpid())
        if not _users:
            keeper.submit(lambda: _held.enter_context(libraries.limit(limits=1))).result()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                keeper.submit(_held.close).result()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, whether it has one setting for the process or, as MKL does, one per thread."""
    libraries = _libraries()
    with _shared_limit(libraries), libraries.limit(limits=1):
        yield
