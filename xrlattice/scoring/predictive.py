"""Predictive distributions in the data's units: normal ones, taken back through a transform."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.threads import spans, thread_map
from xrlattice.core.types import Array
from xrlattice.models.covariance.quadrature import gauss
from xrlattice.models.observations.transform import Transform

DEFAULT_LEVEL = 0.95
# So many Gauss nodes, out to so many deviations, give a log-normal's moments to about 1e-4.
_NODES, _REACH = 24, 5.0
# With so many cells to a task, their nodes stay in the processor's cache.
_CELLS_PER_TASK = 2_000
# A total whose lower quantile is under this share of its mean is most likely on its bound.
_ON_BOUND = 0.05
# Over pairs of cells of a gap, the mean squared correlation is about this share of the mean one.
_SQUARED_SHARE = 0.4


def normal_point(level: float) -> float:
    """Return half the width of a central normal interval, in standard deviations."""
    return float(scipy.special.ndtri((1 + level) / 2))


class Moments(NamedTuple):
    """The mean and the standard deviation of predictive distributions, in the data's units.

    `linear` is the part of the deviation that is linear in the normal variable.
    """

    mean: Array
    deviation: Array
    linear: Array


def _moments(transform: Transform, centre: Array, scale: Array) -> Array:
    # The square of an exponential weighs most two of its deviations up.
    top = _REACH + 2 * np.minimum(scale, _REACH) * (transform.name == "log")
    start, stop = (np.clip((end - centre) / scale, -_REACH, top) for end in transform.limits)
    nodes, weights, _ = gauss(_NODES)
    z = (start + stop) / 2 + np.multiply.outer(nodes, (stop - start) / 2)
    weights = weights[:, None] * np.exp(z * z / -2)
    # What lies beyond each end is lumped there.
    tails = scipy.special.ndtr([start, -stop])
    weights *= np.maximum(1 - tails.sum(axis=0), 0) / weights.sum(axis=0)
    ends = np.array([start, stop])
    median = transform.backward(centre)
    inner, outer = (transform.backward(centre + scale * points) - median for points in (z, ends))
    weights *= inner
    mean = weights.sum(axis=0) + (tails * outer).sum(axis=0)
    square = (weights * inner).sum(axis=0) + (tails * outer**2).sum(axis=0)
    pulls = np.exp(ends**2 / -2) / math.sqrt(2 * math.pi) * outer
    linear = (weights * z).sum(axis=0) + pulls[1] - pulls[0]
    deviation = np.sqrt(np.maximum(square - mean**2, 0))
    return np.array(
        [np.clip(median + mean, *transform.support), deviation, linear.clip(0, deviation)]
    )


def moments(transform: Transform, centre: Array, scale: Array) -> Moments:
    """Return the moments, in the data's units, of normal distributions on the model's scale.

    `centre` and `scale` are vectors of their means and standard deviations.
    """
    out = np.array([transform.backward(centre), 0 * scale, 0 * scale])
    uncertain = np.flatnonzero(scale > 0)

    def fill(span: tuple[int, int]) -> None:
        cells = uncertain[slice(*span)]
        out[:, cells] = _moments(transform, centre[cells], scale[cells])

    thread_map(fill, spans(len(uncertain), _CELLS_PER_TASK))
    return Moments(*out)


def variance_of_total(of_linear: Array, sums: Array, squares: Array) -> Array:
    """Return the variance of a total over cells, given the variance `of_linear` parts alone.

    Each cell has two deviations: that of its linear part, and that of the rest. `sums` has the sum
    of each over the cells, and `squares` the sum of its squares. The rest is mostly quadratic, so
    it is correlated as the square of the correlation, whose mean is inferred from that of the
    linear parts.
    """
    pairs = np.maximum(sums**2 - squares, 0)
    correlation = np.clip((of_linear - squares[0]) / np.where(pairs[0] > 0, pairs[0], np.inf), 0, 1)
    of_squares = correlation * (_SQUARED_SHARE + (1 - _SQUARED_SHARE) * correlation)
    return of_linear + squares[1] + pairs[1] * of_squares


def interval_of_mean(transform: Transform, mean: Array, deviation: Array, level: float) -> Array:
    """Return the lower and the upper end of a central interval for a mean of cells.

    It is the interval of a distribution on the cells' support with this `mean` and `deviation`.
    """
    (low, high), special = transform.support, scipy.special
    points = np.array([1 - level, 1 + level]).reshape(2, *[1] * mean.ndim) / 2
    if math.isinf(low) and math.isinf(high):
        return mean + deviation * special.ndtri(points)
    if math.isinf(low):
        return -interval_of_mean(Transform(low=-high), -mean, deviation, level)[::-1]
    certain = ~(deviation > 0) | (mean <= low) | (mean >= high)
    above, room = np.where(certain, 1, mean - low), np.where(certain, 1, high - mean)
    # Where a bound is over a thousand deviations away, the distribution is as good as normal.
    spread = np.where(certain, 0.5, np.maximum(deviation / above, 1e-3)) ** 2
    with np.errstate(invalid="ignore"):
        if transform.name == "log" and not transform.offset:
            variance = np.log1p(spread)
            shares = np.exp(np.sqrt(variance) * special.ndtri(points) - variance / 2)
        elif math.isinf(high):
            shares = special.gammaincinv(1 / spread, points) * spread
        else:
            share = above / (above + room)
            size = np.maximum((1 - share) / share / spread - 1, 1e-3)
            shares = special.betaincinv(share * size, (1 - share) * size, points) / share
    ends = mean + (shares - 1) * deviation / np.sqrt(spread)
    ends[0] = np.where(ends[0] - low < _ON_BOUND * above, low, ends[0])
    if math.isfinite(high):
        ends[1] = np.where(high - ends[1] < _ON_BOUND * room, high, ends[1])
    return np.where(certain, mean, ends.clip(low, high))
