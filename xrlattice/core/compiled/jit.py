"""The one way in which loops are compiled."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.core.event
import numba.extending
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


class _OptionalCache(FunctionCache):
    """numba's cache on disk, whose faults cost a compilation and not the call."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def compiled_loop(function: F, *, nogil: bool = True) -> F:
    """Compile on first call and cache on disk. Loops release the GIL and start no threads."""
    options = {"nogil": nogil, "no_cfunc_wrapper": True, **_ARITHMETIC}
    compiled: Any = numba.njit(**options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # nowhere to write a cache
        compiled._cache = _OptionalCache(function)  # what cache=True does, with numba's class
    return cast(F, compiled)


def short_loop(function: F) -> F:
    """One of microseconds keeps the GIL, as getting that back from another thread takes longer."""
    return compiled_loop(function, nogil=False)


def inner(function: F) -> F:
    """A function that only compiled loops call, and that is compiled and cached as part of them."""
    return cast(F, numba.extending.register_jitable(**_ARITHMETIC)(function))


def inlined(function: F) -> F:
    """Mark an `inner` function that is so short that a call would cost more than its work."""
    return cast(F, numba.extending.register_jitable(forceinline=True, **_ARITHMETIC)(function))


def before_compiling(tell: Callable[[], None]) -> contextlib.AbstractContextManager[Any]:
    """Within it `tell` is called once, if a loop has to be compiled because no cache has it."""

    class Once(numba.core.event.Listener):
        told = threading.Lock()

        def on_start(self, event: Any) -> None:
            if self.told.acquire(blocking=False):
                tell()

        def on_end(self, event: Any) -> None:
            pass

    return numba.core.event.install_listener("numba:compile", Once())
