"""A bounded sample of a raster too large to fit whole.

The sample is a strided overview, for the long lags, and tiers of windows at ever finer strides.
It depends on the shape and the mask alone, never on chunks.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.types import Array, Index
from xrlattice.models.observations.frame import VALUES, fillable
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.spans import Span
from xrlattice.tiling.tiles import Tile, Tiling

Window = tuple[slice, ...]

# Slices up to this size are fitted whole. Beyond it, more cells add time but no precision.
MAX_FIT_CELLS = 2**22
# An FFT needs an eighth of the memory per cell that a fit does.
MAX_TRANSFORM_CELLS = 2**25
# On larger rasters, spectral methods average tiles of so many cells, and so many of them.
TRANSFORM_TILES = (2**18, 64)
# Tiles are fewer and smaller where each must be kriged.
KRIGED_TILES = (2**16, 16)
# The sample has about a million cells at each stride, which pins a model down in a few seconds.
_OVERVIEW_CELLS = 2**18
# A window is wide enough that few of its cells lose neighbours to its edges.
_WINDOW_CELLS = 2**16
# So many windows spread over the different kinds of ground in a scene.
_WINDOWS = 16
# A window serves strides up to this, beyond which it has too few cells.
_TIER_RATIO = 8
# A patch with this share of gaps has all the shapes that a trial needs.
_AMPLE_GAPS = 0.15


class Tier(NamedTuple):
    """A set of sampled windows of equal shape. See `Windows` for `stride` and `below`."""

    windows: list[Window]
    stride: int
    below: int | None


def window_shape(shape: Sequence[int], cells: int = _WINDOW_CELLS) -> tuple[int, ...]:
    """Return the shape of a window of about `cells` cells, as near a cube as the grid allows."""
    sides = [1] * len(shape)
    while math.prod(sides) < cells and sides != list(shape):
        k = min((k for k in range(len(shape)) if sides[k] < shape[k]), key=sides.__getitem__)
        sides[k] = min(2 * sides[k], shape[k])
    return tuple(sides)


def spread_windows(
    shape: Sequence[int], sides: Sequence[int], counts: Array, most: int, stride: int = 1
) -> list[Window]:
    """Choose up to `most` well-observed windows, spread evenly.

    `counts` has the number of observed cells in each block of these `sides`.
    """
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


def candidate_windows(shape: Sequence[int], cells: int) -> list[tuple[Span, ...]]:
    """Return windows of about so many cells, at up to three places along each dim."""
    places = []
    for size, side in zip(shape, window_shape(shape, cells), strict=True):
        count = min(-(-size // side), 3)
        centres = (2 * np.arange(count) + 1) * size // (2 * count)
        places.append(
            [(int(a), int(a) + side) for a in np.clip(centres - side // 2, 0, size - side)]
        )
    return list(itertools.product(*places))


def most_telling(patches: Sequence[Array]) -> list[int]:
    """Return the indices of the patches, from the best for a trial on hidden cells to the worst.

    The best has most observed cells to hide under the shapes of its own gaps.
    """
    gaps = np.array([np.isnan(patch).mean() for patch in patches])
    return np.argsort(-(1 - gaps) * (np.minimum(gaps, _AMPLE_GAPS) + 1e-3), kind="stable").tolist()


def overview_stride(shape: Sequence[int], cells: int, growth: float) -> int:
    """Return the first stride that leaves at most so many cells.

    Each stride that is tried is larger than the last by about the share `growth`.
    """
    stride = 1
    while math.prod(-(-n // stride) for n in shape) > cells:
        stride += int(growth * stride) + (growth < 1)
    return stride


def tiers(shape: Sequence[int], counts: Array) -> Iterator[Tier]:
    """Yield the tiers of the sample, from the finest to the overview.

    `counts` has the number of observed cells in each block of `window_shape`.
    """
    top, stride = max(overview_stride(shape, _OVERVIEW_CELLS, growth=1), 2), 1
    while stride < top:
        windows = spread_windows(shape, window_shape(shape), counts, _WINDOWS, stride)
        yield Tier(windows, stride, min(_TIER_RATIO, top // stride))
        stride *= _TIER_RATIO
    yield Tier([tuple(slice(0, n, top) for n in shape)], top, None)


@dataclasses.dataclass(frozen=True)
class CountCells(WindowJob):
    """A job that counts the `observed` and the `fillable` cells in each tile."""

    tiling: Tiling
    title = "count"

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return {"observed": (), "fillable": ()}

    def solve(self, index: Index, tile: Tile, layers: Layers, context: None) -> Layers:
        return {"observed": (~np.isnan(layers[VALUES])).sum(), "fillable": fillable(layers).sum()}
