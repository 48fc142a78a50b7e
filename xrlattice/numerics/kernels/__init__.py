"""Compiled loops. Each module loads on first use, so that importing the package skips numba."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xrlattice.numerics.kernels import conditionals as conditionals
    from xrlattice.numerics.kernels import local as local
    from xrlattice.numerics.kernels import search as search
    from xrlattice.numerics.kernels import surround as surround
    from xrlattice.numerics.kernels import whiten as whiten


def __getattr__(name: str) -> ModuleType:
    if name not in {"conditionals", "local", "search", "surround", "whiten"}:
        raise AttributeError(name)
    return importlib.import_module(f"{__name__}.{name}")
