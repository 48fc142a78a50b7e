"""Loops that numba compiles, where numpy would be too slow.

`jit` is the one way to compile them, and `cholesky` factors small matrices, in the `lanes` of
`simd`. `increments` fills those matrices.

`vecchia_search` finds each cell's neighbours, from which `vecchia_terms` gives the likelihood and
`vecchia_filter` the preconditioner. `vecchia_gaps` has the sweeps of the gap factor. `block_search`
finds the cells around a block, and `block_variance` its kriging variances. `pixel_conditional`
predicts the layers of a pixel from each other, `time_series` scores them for the screen, `kalman`
smooths them in time, `trend_filter` fits their slopes, and `chamfer` finds rough distances.
`grid_transfer` moves fields between the grids of the joint solver.
`plane_stencils`, `rational_sums` and `plane_tables` are an optimiser's step for the default
families on a plane, within the `stencil_limits`. Loops take plain arrays and start no threads, and
all but the shortest release the GIL.

Write ``compiled.<module>.<loop>``: a module loads on first use, so importing the package skips
numba. numba's cache misses a change to a loop in another file, so delete `__pycache__` here after
editing one.
"""

from __future__ import annotations

import importlib.util
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("_") or not importlib.util.find_spec(f"{__name__}.{name}"):
        raise AttributeError(name)
    return importlib.import_module(f"{__name__}.{name}")
