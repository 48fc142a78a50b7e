"""The one way in which kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.extending

F = TypeVar("F", bound=Callable[..., Any])

_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: F) -> F:
    """Compile on first call and cache on disk. Kernels release the GIL and start no threads."""
    options = {"nogil": True, "no_cfunc_wrapper": True, **_ARITHMETIC}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(F, numba.njit(**options)(function))


def inner(function: F) -> F:
    """A function that only kernels call, and that is compiled and cached as part of them."""
    return cast(F, numba.extending.register_jitable(**_ARITHMETIC)(function))
