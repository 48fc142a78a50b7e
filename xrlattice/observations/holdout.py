"""Observed cells to hide, in the shapes of a raster's own gaps, so that a fill can be scored."""

from __future__ import annotations

import numpy as np
import scipy

from xrlattice.core.types import Array

# In cells: the blur of the noise whose highs are taken for clouds.
_CLOUD_BLUR = 6.0
# With less than this share of gaps, there are too few shapes to copy.
_LEAST_GAPS = 0.002
# The share of the cells under such clouds, before they are thinned.
_CLOUD_COVER = 0.2
# A layer keeps at least this share of its observed cells.
_KEPT_SHARE = 0.6


def clouds(shape: tuple[int, ...], share: float, random: np.random.Generator) -> Array:
    """Smooth patches over this share of the cells. They are smaller on a small raster."""
    blur = np.minimum(_CLOUD_BLUR, np.divide(shape, 12))
    noise = scipy.ndimage.gaussian_filter(random.standard_normal(shape), blur, mode="wrap")
    return noise > np.quantile(noise, 1 - share)


def _box(shape: tuple[int, ...], share: float, random: np.random.Generator) -> Array:
    """This share of the cells, in one box that may run round the edges."""
    box = np.zeros(shape, bool)
    box[*(slice(round(n * share ** (1 / len(shape)))) for n in shape)] = True
    return np.roll(box, random.integers(shape), range(len(shape)))


def like_gaps(observed: Array, dates: Array, share: float, random: np.random.Generator) -> Array:
    """About this `share` of the observed cells of a (layer, *lattice) stack.

    They lie under a moved copy of their layer's gaps. The layers of a date move together, so that
    bands which share their gaps are hidden together too. Pixels that no layer saw are no gaps.
    """
    shape, axes = observed.shape[1:], range(1, observed.ndim)
    gaps = ~observed & observed.any(axis=0)
    if gaps.mean() < _LEAST_GAPS:
        gaps = ~observed
    hidden, too_few = np.zeros_like(observed), gaps.mean() < _LEAST_GAPS
    for date in np.unique(dates):
        own = dates == date
        shapes = clouds(shape, _CLOUD_COVER, random)[None] if too_few else gaps[own]
        step = random.integers(np.floor_divide(shape, 4), np.ceil(np.multiply(shape, 0.75)))
        hidden[own] = np.roll(shapes, step, axes) & observed[own]
    thinning = min(share * observed.sum() / max(hidden.sum(), 1), 1)
    for date in np.unique(dates):
        own = dates == date
        lost = hidden[own].sum(axis=tuple(axes)) / np.maximum(observed[own].sum(tuple(axes)), 1)
        most = (1 - _KEPT_SHARE) / max(lost.max(), 1e-9)
        hidden[own] &= _box(shape, min(thinning, most), random)
    return hidden
