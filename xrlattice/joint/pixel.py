"""The layers of a pixel as one Gaussian vector. This model knows nothing of space, and is cheap."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrlattice import compiled
from xrlattice.core.types import Array

# The layers have this correlation in a prior of so many pixels. The EM starts from a higher one, as
# it is quicker to lower a correlation than to raise one.
_PRIOR_CORRELATION, _PRIOR_PIXELS, _START_CORRELATION = 0.7, 10, 0.95


class PixelModel(NamedTuple):
    centres: Array
    covariance: Array

    def conditional(self, values: Array, of_gaps: Array | None = None) -> tuple[Array, Array]:
        """The mean and the variance of each cell, given the other observed layers of its pixel.

        `values` are over (layer, ...). `of_gaps` gains the covariance of each pixel's gaps.
        """
        flat = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
        means, variances = np.empty((2, *flat.shape), np.float32)
        sums = np.zeros((0, 0)) if of_gaps is None else of_gaps
        compiled.pixel_conditional.condition(*self, flat, means, variances, sums)
        return means.reshape(values.shape), variances.reshape(values.shape)


def spread_pixels(values: Array, most: int) -> Array:
    """Of (layer, pixel) values, up to so many pixels with data, sorted by their gaps."""
    seen = np.flatnonzero(~np.isnan(values).all(axis=0))
    if len(seen) > most:  # golden-ratio steps do not lock on to a row length
        seen = seen[np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * len(seen)).astype(int))]
    sample = values.take(seen, 1)
    return sample.take(np.lexsort(np.packbits(np.isnan(sample), axis=0)), 1)


def learn_pixel_model(values: Array, rounds: int) -> PixelModel:
    """By EM, from (layer, pixel) values of about unit variance, with NaN in gaps."""
    gaps, count = np.isnan(values), values.shape[1]
    counts = np.maximum(count - gaps.sum(axis=1), 1)
    centres = np.nansum(values, axis=1, dtype=float) / counts
    squares = np.nansum((values - centres[:, None]) ** 2, axis=1)
    deviations = np.sqrt((squares + 1) / (counts + 1))
    prior, start = (
        np.outer(deviations, deviations) * (correlation + (1 - correlation) * np.eye(len(values)))
        for correlation in (_PRIOR_CORRELATION, _START_CORRELATION)
    )
    model = PixelModel(centres, start)
    for _ in range(rounds if count else 0):
        sums = _PRIOR_PIXELS * prior
        completed = np.where(gaps, model.conditional(values, sums)[0], values).astype(float)
        centres = completed.mean(axis=1)
        completed -= centres[:, None]
        model = PixelModel(centres, (completed @ completed.T + sums) / (count + _PRIOR_PIXELS))
    return model
