"""How a large stack is cut into regions, and how coarse its overview is.

The fill sets their halos and blends, as those depend on its task.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xrlattice.joint.layers.layout import MOST_LAYERS, Layout

# A stack is one window up to so many cells, over the layers of a period and over all of them.
_WHOLE_CELLS = (2_500_000, 9_600_000)
# A region of a larger stack has up to so many, and then takes about half a gigabyte.
_REGION_CELLS = (4_000_000, 7_000_000)
# With fewer pixels a region would be mostly halo, and with more it would outgrow the caches.
_LEAST_PIXELS, _MOST_PIXELS = 80**2, 640**2
# An overview has up to this share of the cells, or else this many for each period.
_OVERVIEW_SHARE, _OVERVIEW_CELLS = 1 / 200, 400_000
# The stride of an overview lies between these. The halo of a window must hold one stride.
_LEAST_STRIDE, _MOST_STRIDE = 4, 32
# Measured peaks for each cell of a window: of a period, and of all the layers for each output.
_PERIOD_BYTES, _OUTPUT_BYTES = 220, 24
# The ground of a stack over time adds so many bytes for each cell of all its layers.
_GROUND_BYTES = 80
# Each pair of a period's layers is in about five matrices for each of twenty shells.
_MATRIX_BYTES = 800


def _pixels(layers: int, cells: tuple[int, int]) -> float:
    pixels = min(cells[0] / min(layers, MOST_LAYERS), cells[1] / layers)
    return float(np.clip(pixels, _LEAST_PIXELS, _MOST_PIXELS))


def is_whole(shape: Sequence[int], layers: int, region_pixels: int | None = None) -> bool:
    return math.prod(shape) <= (region_pixels or _pixels(layers, _WHOLE_CELLS))


def overview_stride(shape: Sequence[int], layers: int) -> int:
    pixels = max(_OVERVIEW_SHARE * math.prod(shape), _OVERVIEW_CELLS / min(layers, MOST_LAYERS))
    stride = _LEAST_STRIDE
    while stride < _MOST_STRIDE and math.prod(-(-n // stride) for n in shape) > pixels:
        stride *= 2
    return stride


def region_edges(
    shape: Sequence[int], flipped: Sequence[bool], layers: int, region_pixels: int | None = None
) -> tuple[tuple[int, ...], ...]:
    """Return along each dim the edges of regions of about equal size.

    Regions end where cells of the oriented overview do.
    """
    pixels, counts = region_pixels or _pixels(layers, _REGION_CELLS), np.ones(len(shape), int)
    while not is_whole(shape, layers, region_pixels) and np.prod(shape / counts) > pixels:
        counts[np.argmax(shape / counts)] += 1
    stride, all_edges = overview_stride(shape, layers), []
    for size, count, flip in zip(shape, counts, flipped, strict=True):
        inner = stride * np.round(np.arange(count) * size / count / stride).astype(int)
        edges = np.append(inner[inner < size], size)
        all_edges.append(tuple(np.unique(size - edges if flip else edges).tolist()))
    return tuple(all_edges)


def window_bytes(pixels: int, layout: Layout, rows: int) -> float:
    """Estimate the peak memory of a window of so many `pixels`, for results of so many `rows`."""
    layers, period = len(layout.dates), layout.most_in_period
    of_layer = _OUTPUT_BYTES * (rows + 1) + _GROUND_BYTES * (layout.times is not None)
    return pixels * (_PERIOD_BYTES * period + of_layer * layers) + _MATRIX_BYTES * period**2
