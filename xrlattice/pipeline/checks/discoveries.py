"""False-discovery cut-offs for the p-values of `outliers`, in numpy and dask arrays alike."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.types import Array
from xrlattice.single.kriging.outliers import discovery_threshold
from xrlattice.tiling import dask_graphs


class _Suspects(NamedTuple):
    """The few cells of a chunk whose p-value is under 1, and how many were tested."""

    shape: tuple[int, ...]
    cells: Array
    p_values: Array
    tested: int


def _suspects(p_values: Array) -> _Suspects:
    cells = np.flatnonzero(p_values < 1)
    tested = int(np.count_nonzero(p_values <= 1))
    return _Suspects(p_values.shape, cells, p_values.flat[cells], tested)


def _threshold(level: float, parts: Sequence[_Suspects]) -> float:
    p_values = np.concatenate([part.p_values for part in parts])
    return discovery_threshold(p_values, sum(part.tested for part in parts), level)


def _flags(part: _Suspects, threshold: float) -> Array:
    flags = np.zeros(part.shape, bool)
    flags.flat[part.cells] = part.p_values <= threshold
    return flags


def _discoveries(p_values: Any, level: float) -> Any:
    if not dask_graphs.is_lazy(p_values):
        part = _suspects(p_values)
        return _flags(part, _threshold(level, [part]))
    # Only the suspects wait in memory for the cut-off.
    meta = np.empty((0,) * p_values.ndim, bool)
    parts = p_values.map_blocks(_suspects, meta=meta)
    threshold = dask_graphs.over_chunks(
        parts, _Suspects._make, functools.partial(_threshold, level)
    )
    return parts.map_blocks(_flags, threshold, meta=meta)


def discoveries(p_values: Any, ndim: int, level: float) -> Any:
    """Return a mask of the cells that pass Benjamini and Hochberg's cut-off for their slice."""
    flags = [_discoveries(p_values[index], level) for index in np.ndindex(*p_values.shape[:-ndim])]
    return np.stack(flags).reshape(p_values.shape)
