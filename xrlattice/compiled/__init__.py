"""Compiled loops. Each module loads on first use, so that importing the package skips numba."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xrlattice.compiled import block_search as block_search
    from xrlattice.compiled import block_variance as block_variance
    from xrlattice.compiled import vecchia_filter as vecchia_filter
    from xrlattice.compiled import vecchia_search as vecchia_search
    from xrlattice.compiled import vecchia_terms as vecchia_terms


def __getattr__(name: str) -> ModuleType:
    if name not in {
        "block_search",
        "block_variance",
        "vecchia_filter",
        "vecchia_search",
        "vecchia_terms",
    }:
        raise AttributeError(name)
    return importlib.import_module(f"{__name__}.{name}")
