"""A bounded sample of a raster too large to fit whole.

The sample is a strided overview, for the long lags, and tiers of windows at ever finer strides.
It depends on the shape and the mask alone, never on chunks.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.types import Array

Window = tuple[slice, ...]

# The largest slices that are fitted, and transformed, whole.
MAX_FIT_CELLS = 2**22
MAX_TRANSFORM_CELLS = 2**25
# The cells of each tile, and the number of tiles, that spectral methods average on larger rasters.
TRANSFORM_TILES = (2**18, 64)
KRIGED_TILES = (2**16, 16)
_OVERVIEW_CELLS = 2**18
_WINDOW_CELLS = 2**16
_WINDOWS = 16
_TIER_RATIO = 8


class Tier(NamedTuple):
    """Windows of equal shape. Levels with a relative stride from `below` on are another tier's."""

    windows: list[Window]
    stride: int
    below: int | None


def window_shape(shape: Sequence[int], cells: int = _WINDOW_CELLS) -> tuple[int, ...]:
    """A window of about `cells` cells, as near a cube as the grid allows."""
    sides = [1] * len(shape)
    while math.prod(sides) < cells and sides != list(shape):
        k = min((k for k in range(len(shape)) if sides[k] < shape[k]), key=sides.__getitem__)
        sides[k] = min(2 * sides[k], shape[k])
    return tuple(sides)


def spread_windows(
    shape: Sequence[int], sides: Sequence[int], counts: Array, most: int, stride: int = 1
) -> list[Window]:
    """Up to `most` well-observed windows, spread evenly. `counts` is per block of `sides`."""
    for axis in range(counts.ndim):
        counts = np.add.reduceat(counts, np.arange(0, counts.shape[axis], stride), axis)
    spans = [min(side * stride, n) for side, n in zip(sides, shape, strict=True)]
    complete = counts[*(slice(n // span) for n, span in zip(shape, spans, strict=True))]
    # A window at the far edge overlaps its neighbour, so it serves only if the data is there.
    counts = complete if 2 * complete.sum() >= counts.sum() else counts
    good = np.argwhere(counts >= np.sort(counts, axis=None)[-most:][0] / 2)
    good = good[counts[*good.T] > 0]
    # Golden-ratio steps spread over the list without locking on to a row length.
    golden = np.argsort(np.arange(len(good)) * (5**0.5 - 1) / 2 % 1)[:most]
    starts = np.minimum(good[np.sort(golden)] * spans, np.subtract(shape, spans))
    return [
        tuple(slice(int(a), int(a) + n, stride) for a, n in zip(start, spans, strict=True))
        for start in starts
    ]


def tiers(shape: Sequence[int], counts: Array) -> Iterator[Tier]:
    """The sample, given the number of observed cells in each block of `window_shape`."""
    top = 2
    while math.prod(-(-n // top) for n in shape) > _OVERVIEW_CELLS:
        top *= 2
    stride = 1
    while stride < top:
        windows = spread_windows(shape, window_shape(shape), counts, _WINDOWS, stride)
        yield Tier(windows, stride, min(_TIER_RATIO, top // stride))
        stride *= _TIER_RATIO
    yield Tier([tuple(slice(0, n, top) for n in shape)], top, None)


def _count_part(values: Array, starts: Sequence[int], sides: Sequence[int]) -> tuple[Window, Array]:
    """The blocks that a part of the raster touches, and its observed cells in each."""
    counts, blocks = np.isfinite(values), []
    for axis, (start, side) in enumerate(zip(starts, sides, strict=True)):
        block = (start + np.arange(values.shape[axis])) // side
        firsts = np.flatnonzero(np.diff(block, prepend=-1))
        counts = np.add.reduceat(counts, firsts, axis, dtype=np.int32)
        blocks.append(slice(block[0], block[-1] + 1))
    return tuple(blocks), counts


def _total(
    shape: Sequence[int], sides: Sequence[int], parts: Iterable[tuple[Window, Array]]
) -> Array:
    total = np.zeros([-(-n // side) for n, side in zip(shape, sides, strict=True)], np.int64)
    for blocks, counts in parts:
        total[blocks] += counts
    return total


def count_in_turn(
    shape: Sequence[int], read: Callable[[Window], Array], sides: Sequence[int]
) -> Array:
    """Observed cells per block of `sides`, for a raster that `read` gives a window at a time."""
    size = window_shape(shape, MAX_FIT_CELLS)
    corners = itertools.product(*(range(0, n, step) for n, step in zip(shape, size, strict=True)))
    parts = (
        _count_part(
            read(tuple(slice(a, a + n) for a, n in zip(corner, size, strict=True))), corner, sides
        )
        for corner in corners
    )
    return _total(shape, sides, parts)


def _count_chunk(
    stored: Array, decode: Callable[[Array], Array], starts: Sequence[int], sides: Sequence[int]
) -> tuple[Window, Array]:
    return _count_part(decode(stored), starts, sides)


def count_chunked(stored: Any, decode: Callable[[Array], Array], sides: Sequence[int]) -> Array:
    """Observed cells per block of `sides`, for a dask array."""
    import dask

    corners = itertools.product(*(np.cumsum([0, *sizes[:-1]]).tolist() for sizes in stored.chunks))
    count = dask.delayed(_count_chunk, pure=True)
    chunks = zip(stored.to_delayed().ravel(), corners, strict=True)
    tasks = [count(chunk, decode, corner, sides) for chunk, corner in chunks]
    return _total(stored.shape, sides, dask.compute(*tasks))
