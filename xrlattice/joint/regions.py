"""How large a region of a stack may be, and which cells of a larger one a fit reads."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.estimate import MATRIX_BYTES
from xrlattice.joint.layout import MOST_LAYERS, Layout

# By number of dims: regions fade into each other over ± so many cells, and see half as many beyond.
BLEND = {1: 256, 2: 16, 3: 6}
# The cells of a region, over the layers of a period and over all of them. Each takes under 1 GB.
_PERIOD_CELLS, _STACK_CELLS = 1_600_000, 6_000_000
# With fewer pixels a region would be mostly halo, and with more its model would not be local.
_PIXEL_RANGE = (64**2, 512**2)
# A raster up to this many regions' size is taken whole, which saves their overlaps.
_WHOLE_REGIONS = 1.6
# A fit to a larger raster reads up to so many strips along each dim, each at least so wide.
_STRIPS, _LEAST_STRIP = 3, 64
# Measured peaks for each cell of a window: of a period, and of all the layers for each output.
_PERIOD_BYTES, _OUTPUT_BYTES = 220, 24


def _region_pixels(layers: int) -> float:
    pixels = min(_PERIOD_CELLS / min(layers, MOST_LAYERS), _STACK_CELLS / layers)
    return float(np.clip(pixels, *_PIXEL_RANGE))


def region_edges(
    shape: Sequence[int], layers: int, pixels: float | None = None
) -> tuple[tuple[int, ...], ...]:
    """Regions of about equal size."""
    pixels, counts = pixels or _region_pixels(layers), np.ones(len(shape), int)
    if math.prod(shape) > _WHOLE_REGIONS * pixels:
        while np.prod(shape / counts) > pixels:
            counts[np.argmax(shape / counts)] += 1
    return tuple(
        tuple(np.linspace(0, n, count + 1).round().astype(int).tolist())
        for n, count in zip(shape, counts, strict=True)
    )


def window_bytes(pixels: int, layout: Layout, rows: int) -> float:
    """For results with so many `rows`."""
    layers, period = len(layout.dates), layout.most_in_period
    return (
        pixels * (_PERIOD_BYTES * period + _OUTPUT_BYTES * (rows + 1) * layers)
        + MATRIX_BYTES * period**2
    )


def sample_cells(shape: Sequence[int], layers: int) -> list[Array]:
    """Along each dim the cells that a fit reads, in strips, with −1 for a gap between them."""
    sides, found = np.array([edges[1] for edges in region_edges(shape, layers)]), []
    spare = _WHOLE_REGIONS * _region_pixels(layers) / sides.prod()
    sides = sides * np.where(sides < shape, spare ** (1 / max(int(np.sum(sides < shape)), 1)), 1)
    for size, side in zip(shape, sides.astype(int), strict=True):
        count, gap = np.clip(side // _LEAST_STRIP, 1, _STRIPS), np.full(BLEND[len(shape)], -1)
        if side + (count - 1) * len(gap) >= size:
            found.append(np.arange(size))
            continue
        length = side // count
        centres = (2 * np.arange(count) + 1) * size // (2 * count)
        strips = [np.append(gap, centre - length // 2 + np.arange(length)) for centre in centres]
        found.append(np.concatenate(strips)[len(gap) :])
    return found
