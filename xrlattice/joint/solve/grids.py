"""Move fields between a torus and one with half as many cells along each dim.

`prolonged` is `core.smoothing.doubled` for a torus in float32. It is compiled, and has an exact
transpose, as the solver calls both on every grid in every iteration.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy

from xrlattice.core import compiled
from xrlattice.core.types import Array


@functools.lru_cache(maxsize=128)
def _between_rows(shape: tuple[int, ...], refines: bool) -> tuple[Array, Array, Array]:
    """Return the sparse interpolation along all dims of this fine `shape` but the last."""
    matrix: Any = scipy.sparse.csr_array(np.ones((1, 1)))
    for size in shape[:-1]:
        cells, count = np.arange(size), -(-size // 2)
        coarse = np.append(cells // 2, (cells // 2 + 2 * (cells % 2) - 1) % count)
        entries = np.repeat([0.75, 0.25], size), (np.tile(cells, 2), coarse)
        matrix = scipy.sparse.kron(matrix, scipy.sparse.coo_array(entries, (size, count)), "csr")
    matrix = (matrix if refines else matrix.T).tocsr()
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype("f4")


def _transferred(fields: Array, shape: tuple[int, ...], refines: bool) -> Array:
    given = fields.shape[-len(shape) :]
    out = np.empty((*fields.shape[: -len(shape)], *shape), np.float32)
    compiled.grid_transfer.transfer(
        np.ascontiguousarray(fields, np.float32).reshape(-1, math.prod(given[:-1]), given[-1]),
        *_between_rows(shape if refines else given, refines),
        refines,
        out.reshape(-1, math.prod(shape[:-1]), shape[-1]),
    )
    return out


def prolonged(fields: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate fields linearly to the finer torus of this `shape`, in float32."""
    return _transferred(fields, shape, True)


def restricted(fields: Array, ndim: int) -> Array:
    """Sum fields onto the coarser torus, by the transpose of `prolonged`."""
    return _transferred(fields, tuple(-(-size // 2) for size in fields.shape[-ndim:]), False)
