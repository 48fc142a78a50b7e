"""The layers of a pixel as one Gaussian vector. This model knows nothing of space, and is cheap."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.types import Array

# The layers have this correlation in a prior of so many pixels. The EM starts from a higher one, as
# it is quicker to lower a correlation than to raise one.
_PRIOR_CORRELATION, _PRIOR_PIXELS, _START_CORRELATION = 0.7, 10, 0.95
# A prior that is taken from a similar covariance counts as so many pixels for each layer.
_PRIOR_PIXELS_PER_LAYER = 2
# A share of each layer's variance that no other explains, so that copies do no harm.
_RIDGE = 1e-4


class PixelModel(NamedTuple):
    """The means and the covariance matrix of a pixel's layers."""

    centres: Array
    covariance: Array

    def _conditioned(self, values: Array, base: Array | None, of_gaps: Array | None) -> Array:
        flat = np.ascontiguousarray(values, np.float32).reshape(len(values), -1)
        out = np.empty((2 if base is None else 3, *flat.shape), np.float32)
        offsets = flat[:0] if base is None else np.ascontiguousarray(base).reshape(flat.shape)
        sums = np.zeros((0, 0)) if of_gaps is None else of_gaps
        compiled.pixel_conditional.condition(*self, flat, offsets, out, sums)
        return out.reshape(-1, *values.shape)

    def conditional(self, values: Array, of_gaps: Array | None = None) -> Array:
        """Return each cell's mean and variance, given the other observed layers of its pixel.

        `values` are over (layer, ...), and the result is over (2, layer, ...). The covariance
        matrix of each pixel's gaps is added to `of_gaps` in place.
        """
        return self._conditioned(values, None, of_gaps)

    def completed(self, values: Array, base: Array) -> Array:
        """Fill the gaps of the `values`, taking this as a model of the values less a `base`.

        The result stacks three fields: the completed values, the variances in the gaps, and the
        squared scores of the observed cells. The last two are 0 elsewhere.
        """
        return self._conditioned(values, base, None)

    def slopes(self, count: int) -> Array:
        """Return the slopes of the last `count` layers' conditional means on all the others."""
        among, across = self.covariance[:-count, :-count], self.covariance[:-count, -count:]
        return np.asarray(np.linalg.solve(among, across).T)


def weighted_pixel_model(values: Array, weights: Array, ridge: float) -> PixelModel:
    """Return the model of complete (layer, pixel) values, whose variances are raised by a share."""
    centres = values @ weights / weights.sum()
    centred = (values - centres[:, None]) * np.sqrt(weights / weights.sum())
    covariance = (centred @ centred.T).astype(float)
    return PixelModel(centres, covariance + np.diag(ridge * np.diag(covariance) + 1e-12))


def spread_places(mask: Array, most: int) -> Array:
    """Return the flat places of up to so many true cells, spread evenly over all of them."""
    seen = np.flatnonzero(mask)
    if len(seen) > most:  # golden-ratio steps do not lock on to a row length
        seen = seen[np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * len(seen)).astype(int))]
    return seen


def spread_pixels(values: Array, most: int) -> Array:
    """Pick up to `most` pixels with data from (layer, pixel) values, sorted by their gaps."""
    sample = values.take(spread_places(np.asarray(~np.isnan(values).all(axis=0)), most), 1)
    return sample.take(np.lexsort(np.packbits(np.isnan(sample), axis=0)), 1)


def _moments(values: Array, cells: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of the values over each layer's `cells`."""
    counts = np.maximum(cells.sum(axis=1), 1)
    means = np.where(cells, values, 0).sum(axis=1, dtype=float) / counts
    squares = np.where(cells, (values - means[:, None]) ** 2, 0).sum(axis=1)
    return means, (squares + 1) / (counts + 1)


def learn_pixel_model(values: Array, rounds: int, *, shared: bool = False) -> PixelModel:
    """Learn a pixel model by EM from (layer, pixel) values of about unit variance.

    Gaps are NaN. If the layers have a `shared` pattern, each starts with the part of it that its
    gaps hide. EM is slow to find that a date whose clouds sit on the mountains has mountains too.
    """
    observed = ~np.isnan(values)
    centres, variances = _moments(values, observed)
    if shared and values.size:
        pattern = np.nansum(values - centres[:, None], axis=0) / np.maximum(observed.sum(axis=0), 1)
        means, seen = _moments(pattern, observed)
        centres = centres + pattern.mean() - means
        variances = variances + np.maximum(pattern.var() - seen, 0)
    deviations = np.sqrt(variances)
    prior, start = (
        np.outer(deviations, deviations) * (correlation + (1 - correlation) * np.eye(len(values)))
        for correlation in (_PRIOR_CORRELATION, _START_CORRELATION)
    )
    return _expect_and_maximise(values, PixelModel(centres, start), prior, _PRIOR_PIXELS, rounds)


def learn_detail_model(values: Array, like: Array, rounds: int) -> PixelModel:
    """Learn a pixel model with a mean of 0 by EM, from (layer, pixel) details.

    Its prior is the covariance `like`, scaled to the size of the values.
    """
    counts = np.count_nonzero(~np.isnan(values), axis=1)
    size = (np.nansum(values**2, axis=1) / np.diag(like)).sum() / max(counts.sum(), 1)
    start = PixelModel(np.zeros(len(values)), like * max(size, 1e-6))
    weight = _PRIOR_PIXELS_PER_LAYER * len(values)
    return _expect_and_maximise(values, start, start.covariance, weight, rounds, centred=True)


def _expect_and_maximise(
    values: Array,
    model: PixelModel,
    prior: Array,
    weight: float,
    rounds: int,
    centred: bool = False,
) -> PixelModel:
    """Improve a model by so many `rounds` of EM.

    The `prior` covariance counts as `weight` pixels. A `centred` model keeps its means.
    """
    gaps, count, ridge = np.isnan(values), values.shape[1], 1 + _RIDGE * np.eye(len(values))
    for _ in range(rounds if count else 0):
        sums = weight * prior
        completed = np.where(gaps, model.conditional(values, sums)[0], values)
        centres = model.centres if centred else completed.mean(axis=1, dtype=float)
        completed -= centres[:, None].astype(np.float32)
        model = PixelModel(centres, (completed @ completed.T + sums) / (count + weight) * ridge)
    return model
