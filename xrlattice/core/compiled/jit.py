"""The one way in which loops are compiled."""

from __future__ import annotations

import contextlib
import gc
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numba.core.event
import numba.extending

F = TypeVar("F", bound=Callable[..., Any])

_ANNOUNCEMENT = "Compiling xrlattice's loops, which takes up to a minute. Later runs skip this."
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,  # nothing calls a loop through a C pointer
}


def _forgive_cache_faults(compiled: Any) -> None:
    """Let a damaged or full cache cost a compilation, and not the call.

    numba has no public way to say so. Without these private names, its cache stays as it is.
    """
    cache: Any = getattr(compiled, "_cache", None)
    if not all(hasattr(cache, name) for name in ("load_overload", "save_overload", "flush")):
        return
    load, save = cache.load_overload, cache.save_overload

    def load_or_forget(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                cache.flush()
            return None

    def try_to_save(*arguments: Any) -> None:
        with contextlib.suppress(Exception):
            save(*arguments)

    cache.load_overload, cache.save_overload = load_or_forget, try_to_save


def compiled_loop(function: F, *, nogil: bool = True) -> F:
    """Compile on first call and cache on disk. Loops release the GIL and start no threads."""
    options = {"nogil": nogil, **_OPTIONS}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # there is nowhere to write a cache
        compiled = numba.njit(**options)(function)
    _forgive_cache_faults(compiled)
    return cast(F, compiled)


def short_loop(function: F) -> F:
    """Compile a loop of microseconds. It keeps the GIL, as getting that back would take longer."""
    return compiled_loop(function, nogil=False)


def inner(function: F) -> F:
    """Mark a function that only loops call, so that it is compiled and cached as part of them."""
    return cast(F, numba.extending.register_jitable(**_OPTIONS)(function))


def inlined(function: F) -> F:
    """Mark an `inner` function that is so short that a call would cost more than its work."""
    return cast(F, numba.extending.register_jitable(forceinline=True, **_OPTIONS)(function))


def _is_ours(event: Any) -> bool:
    return bool(event.data["dispatcher"].py_func.__module__.startswith(__package__))


class _CollectorPause(numba.core.event.Listener):
    """Pauses Python's garbage collector while a loop compiles, which saves a tenth of the time.

    numba compiles under one lock, so these events nest even if several threads ask for loops.
    """

    _pausing: Any = None

    def on_start(self, event: Any) -> None:
        if self._pausing is None and gc.isenabled() and _is_ours(event):
            self._pausing = event.data
            gc.disable()

    def on_end(self, event: Any) -> None:
        if event.data is self._pausing:
            self._pausing = None
            gc.enable()


class _Announcer(numba.core.event.Listener):
    """Says once that loops are being compiled, if someone is watching or has asked for it."""

    always, _told = False, threading.Lock()

    def on_start(self, event: Any) -> None:
        if not _is_ours(event):
            return
        is_watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        if (self.always or is_watched) and self._told.acquire(blocking=False):
            print(_ANNOUNCEMENT, file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        pass


_announcer = _Announcer()
numba.core.event.register("numba:compile", _announcer)
numba.core.event.register("numba:compile", _CollectorPause())


@contextlib.contextmanager
def announced() -> Iterator[None]:
    """Say that loops are being compiled even if the standard error is no terminal."""
    _announcer.always = True
    try:
        yield
    finally:
        _announcer.always = False
