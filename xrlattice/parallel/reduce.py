"""Sums over blocks and zones, and false-discovery cut-offs, for numpy and dask arrays alike."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from xrlattice.families.base import Array
from xrlattice.numerics.outliers import discovery_threshold
from xrlattice.parallel import graphs, tiles


def _sum_blocks(block: Sequence[int], values: Array) -> Array:
    for axis, size in enumerate(block, values.ndim - len(block)):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], size), axis, dtype=float)
    return values


def block_sums(array: Any, block: Sequence[int]) -> Any:
    """Over the trailing dims, in float64. The last block along each may be partial."""
    if not graphs.is_lazy(array):
        return _sum_blocks(block, array)
    ndim = len(block)
    each = zip(array.shape[-ndim:], array.chunks[-ndim:], block, strict=True)
    aligned = [
        tuple(np.diff(tiles.edges(n, max(round(max(sizes) / size), 1) * size)).tolist())
        for n, sizes, size in each
    ]
    chunks = [
        tuple(-(-n // size) for n in sizes) for sizes, size in zip(aligned, block, strict=True)
    ]
    return graphs.like(array, aligned).map_blocks(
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
    if not graphs.is_lazy(array):
        return _sum_zones(labels, array, np.asarray(zones))
    import dask.array

    ndim = zones.ndim
    zones = graphs.like(graphs.as_dask(zones, ndim, array.chunks[-ndim:]), array.chunks[-ndim:])
    lead, lattice = tuple(range(array.ndim - ndim)), tuple(range(array.ndim - ndim, array.ndim))
    parts = dask.array.blockwise(
        _sum_zones_of_chunk, (*lead, -1, *lattice), array, lead + lattice, zones, lattice,
        dask.array.from_array(labels, -1), (-1,), adjust_chunks=dict.fromkeys(lattice, 1),
        meta=np.empty((0,) * (array.ndim + 1)),
    )  # fmt: skip
    return parts.sum(axis=tuple(range(-ndim, 0)))


def distinct_values(array: Any) -> Array:
    """The sorted finite values. It computes a dask array."""
    if graphs.is_lazy(array):
        import dask

        array = np.concatenate(
            dask.compute(
                *(graphs.delayed(np.unique, chunk) for chunk in array.to_delayed().ravel())
            )
        )
    values = np.unique(array)
    return values[np.isfinite(values)]


def _suspects(p_values: Array) -> tuple[Array, int]:
    return p_values[p_values < 1], int(np.count_nonzero(p_values <= 1))


def _threshold(level: float, *parts: tuple[Array, int]) -> Array:
    small, counts = zip(*parts, strict=True)
    return np.array(discovery_threshold(np.concatenate(small), sum(counts), level))


def discoveries(p_values: Any, ndim: int, level: float) -> Any:
    """Which cells pass Benjamini and Hochberg's cut-off for their slice."""
    stack_shape, thresholds = p_values.shape[:-ndim], []
    for index in np.ndindex(*stack_shape):
        if graphs.is_lazy(p_values):
            import dask.array

            parts = [
                graphs.delayed(_suspects, chunk)
                for chunk in p_values[index].to_delayed(optimize_graph=False).ravel()
            ]
            thresholds.append(
                dask.array.from_delayed(graphs.delayed(_threshold, level, *parts), (), float)
            )
        else:
            thresholds.append(_threshold(level, _suspects(p_values[index])))
    return p_values <= np.stack(thresholds).reshape((*stack_shape, *[1] * ndim))
