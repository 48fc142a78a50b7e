"""Sums over blocks and zones, and false-discovery cut-offs, for numpy and dask arrays alike."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from xrlattice.core.types import Array
from xrlattice.tiling import dask_graphs, spans


def _sum_blocks(block: Sequence[int], values: Array) -> Array:
    for axis, size in enumerate(block, values.ndim - len(block)):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], size), axis, dtype=float)
    return values


def block_sums(array: Any, block: Sequence[int]) -> Any:
    """Over the trailing dims, in float64. The last block along each may be partial."""
    if not dask_graphs.is_lazy(array):
        return _sum_blocks(block, array)
    ndim = len(block)
    each = zip(array.shape[-ndim:], array.chunks[-ndim:], block, strict=True)
    aligned = [
        tuple(np.diff(spans.edges(n, max(round(max(sizes) / size), 1) * size)).tolist())
        for n, sizes, size in each
    ]
    chunks = [
        tuple(-(-n // size) for n in sizes) for sizes, size in zip(aligned, block, strict=True)
    ]
    return array.rechunk((*array.chunks[:-ndim], *aligned)).map_blocks(
        functools.partial(_sum_blocks, block), chunks=(*array.chunks[:-ndim], *chunks), dtype=float
    )


def _sum_zones(labels: Array, values: Array, zones: Array) -> Array:
    inside = np.isfinite(zones)
    codes = np.searchsorted(labels, zones[inside])
    rows = values[..., inside].reshape(math.prod(values.shape[: -zones.ndim]), -1)
    return np.array([np.bincount(codes, row, len(labels)) for row in rows], float).reshape(
        *values.shape[: -zones.ndim], -1
    )


def _sum_zones_of_chunk(values: Array, zones: Array, labels: Array) -> Array:
    return _sum_zones(labels, values, zones)[..., *[None] * zones.ndim]


def zone_sums(array: Any, zones: Any, labels: Array) -> Any:
    """Over the trailing dims, which `zones` covers, for each of the sorted `labels`."""
    if not dask_graphs.is_lazy(array):
        return _sum_zones(labels, array, np.asarray(zones))
    import dask.array

    ndim = zones.ndim
    zones = dask.array.asarray(zones).rechunk(array.chunks[-ndim:])
    lead, lattice = tuple(range(array.ndim - ndim)), tuple(range(array.ndim - ndim, array.ndim))
    parts = dask.array.blockwise(
        _sum_zones_of_chunk, (*lead, -1, *lattice), array, lead + lattice, zones, lattice,
        dask.array.from_array(labels, -1), (-1,), adjust_chunks=dict.fromkeys(lattice, 1),
        meta=np.empty((0,) * (array.ndim + 1)),
    )  # fmt: skip
    return parts.sum(axis=tuple(range(-ndim, 0)))


def distinct_values(array: Any) -> Array:
    """The sorted finite values. It computes a dask array."""
    if dask_graphs.is_lazy(array):
        array = dask_graphs.over_chunks(array, np.unique, np.concatenate).compute()
    values = np.unique(array)
    return values[np.isfinite(values)]
