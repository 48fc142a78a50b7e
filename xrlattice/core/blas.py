"""Keep BLAS to one thread: our products are small, and its idle threads spin on our cores.

That makes a fit about 1.4 times as fast. But OpenBLAS has one setting for the whole process. If
another thread entered `threadpool_limits` meanwhile, it would take our limit for the original, and
put it back for good. So the limit is set only while no other thread of the user's is running.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from typing import Any


@functools.cache
def _libraries() -> list[Any]:
    import threadpoolctl

    importlib.import_module("scipy.linalg")  # scipy ships a BLAS of its own: load it first
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


def _is_alone() -> bool:
    """Tell whether every other thread is a daemon, waits in a pool, or is in a dask compute."""
    threads = threading.enumerate()
    others = [t for t in threads if not t.daemon and t is not threading.current_thread()]
    if not hasattr(sys, "_current_frames"):  # only CPython shows what threads are doing
        return not others
    frames = sys._current_frames()
    for thread in others:
        if thread.ident not in frames:
            continue
        stack = traceback.walk_stack(frames[thread.ident])
        modules = [frame.f_globals.get("__name__") for frame, _ in stack]
        if modules[0] != "concurrent.futures.thread" and "dask.local" not in modules:
            return False
    return True


def _set_for_process(settings: Sequence[tuple[Any, int]]) -> None:
    """Set each library's number of threads for the whole process.

    This is done from a thread that ends, as threadpoolctl obeys only the last setter while that one
    lives.
    """
    thread = threading.Thread(
        target=lambda: [library.set_num_threads(n) for library, n in settings]
    )
    with contextlib.suppress(RuntimeError):  # no thread can start while Python shuts down
        thread.start()
        thread.join()


class _SharedLimit:
    """The process-wide limit, held for as long as any thread is inside."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._originals: list[tuple[Any, int]] = []

    def __enter__(self) -> list[Any]:
        """Take a share in the limit, and return the libraries that are being limited."""
        with self._lock:
            if not self._users:
                threaded = [
                    (library, n) for library in _libraries() if (n := library.num_threads) != 1
                ]
                self._originals = threaded if threaded and _is_alone() else []
                if self._originals:
                    _set_for_process([(library, 1) for library, _ in threaded])
            self._users += 1
            return [library for library, _ in self._originals]

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users = max(self._users - 1, 0)
            if not self._users and self._originals:
                _set_for_process([pair for pair in self._originals if pair[0].num_threads == 1])


_shared_limit = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared_limit.reset)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, whether it has one setting for the process or, as MKL does, one per thread."""
    with _shared_limit as limited, contextlib.ExitStack() as undo:
        for library in limited:
            if (count := library.num_threads) != 1:
                undo.callback(library.set_num_threads, count)
                library.set_num_threads(1)
        yield
