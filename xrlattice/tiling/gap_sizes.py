"""Tell which gaps are small, in numpy and dask arrays alike. Cells connect across their edges.

Each chunk is labelled by itself. Only the labels on its faces go on to be joined across chunks.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.tiling import dask_graphs


class _Faces(NamedTuple):
    """The labels of the gaps on a chunk's first and last face along each dim.

    `names` has the distinct labels, and `sizes` the number of cells of each within the chunk.
    """

    faces: list[tuple[Array, Array]]
    names: Array
    sizes: Array


def _labelled(gaps: Array, ndim: int) -> tuple[Array, Array]:
    structure = np.zeros((3,) * gaps.ndim, bool)
    structure[(1,) * (gaps.ndim - ndim)] = scipy.ndimage.generate_binary_structure(ndim, 1)
    labels = scipy.ndimage.label(gaps, structure)[0]
    return labels, np.bincount(labels.ravel())


def _faces(ndim: int, gaps: Array) -> _Faces:
    labels, sizes = _labelled(gaps, ndim)
    faces = [(labels.take(0, axis), labels.take(-1, axis)) for axis in range(-ndim, 0)]
    names = np.unique(np.concatenate([[0], *(face.ravel() for pair in faces for face in pair)]))
    return _Faces(faces, names, sizes[names])


def _too_large(
    grid: tuple[int, ...], wraps: Sequence[bool], most: int, chunks: Sequence[_Faces]
) -> Array:
    """Return for each chunk of the `grid` the labels on its faces of gaps over `most` cells."""
    starts = np.cumsum([0, *(len(chunk.names) for chunk in chunks)])
    numbers, pairs = np.arange(len(chunks)).reshape(grid), [np.zeros((2, 0), int)]
    for axis, wrap in zip(range(-len(wraps), 0), wraps, strict=True):
        links = np.moveaxis(np.array([numbers, np.roll(numbers, -1, axis)]), axis, 1)
        for before, after in links[:, : None if wrap else -1].reshape(2, -1).T:
            last, first = chunks[before].faces[axis][1], chunks[after].faces[axis][0]
            nodes = [
                starts[k] + np.searchsorted(chunks[k].names, face[(last > 0) & (first > 0)])
                for k, face in ((before, last), (after, first))
            ]
            pairs.append(np.unique(nodes, axis=1))
    first, second = np.hstack(pairs)
    graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (starts[-1],) * 2)
    gap = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    large = np.bincount(gap, np.concatenate([chunk.sizes for chunk in chunks]))[gap] > most
    out = np.empty(len(chunks), object)
    for k, chunk in enumerate(chunks):
        out[k] = chunk.names[large[starts[k] : starts[k + 1]]]
    return out.reshape(grid)


def _small(ndim: int, most: int, gaps: Array, large: Array, block_id: Any = None) -> Array:
    labels, sizes = _labelled(gaps, ndim)
    small = sizes <= most
    small[large[block_id]] = False
    small[0] = True
    return np.asarray(small[labels])


def outside_large_gaps(gaps: Any, wraps: Sequence[bool], most: int) -> Any:
    """Return a mask that is false in each gap of more than `most` cells.

    A gap lies within one slice of the trailing dims.
    """
    ndim = len(wraps)
    if not dask_graphs.is_lazy(gaps):
        large = _too_large((1,) * gaps.ndim, wraps, most, [_faces(ndim, gaps)])
        return _small(ndim, most, gaps, large, (0,) * gaps.ndim)
    join = functools.partial(_too_large, gaps.numblocks, wraps, most)
    large = dask_graphs.over_chunks(gaps, functools.partial(_faces, ndim), join)
    return gaps.map_blocks(functools.partial(_small, ndim, most), large, meta=np.empty(0, bool))
