"""The one way in which loops are compiled."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.core.event
import numba.extending

F = TypeVar("F", bound=Callable[..., Any])

_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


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
    options = {"nogil": nogil, "no_cfunc_wrapper": True, **_ARITHMETIC}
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
    return cast(F, numba.extending.register_jitable(**_ARITHMETIC)(function))


def inlined(function: F) -> F:
    """Mark an `inner` function that is so short that a call would cost more than its work."""
    return cast(F, numba.extending.register_jitable(forceinline=True, **_ARITHMETIC)(function))


def before_compiling(tell: Callable[[], None]) -> contextlib.AbstractContextManager[Any]:
    """Return a context that calls `tell` once, if a loop must be compiled as no cache has it."""

    class Once(numba.core.event.Listener):
        told = threading.Lock()

        def on_start(self, event: Any) -> None:
            if self.told.acquire(blocking=False):
                tell()

        def on_end(self, event: Any) -> None:
            pass

    return numba.core.event.install_listener("numba:compile", Once())
