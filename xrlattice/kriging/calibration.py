"""Standard errors corrected by distance into the gap, as far as hidden cells show that they err."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.geometry import steps_to_data
from xrlattice.core.types import Array
from xrlattice.kriging.adaptive import roughness
from xrlattice.kriging.solver import Accuracy, Kriging
from xrlattice.kriging.variance import kriging_variance
from xrlattice.observations.requirements import MIN_CELLS
from xrlattice.observations.transform import Transform
from xrlattice.scoring.holdout import like_gaps
from xrlattice.scoring.predictive import DEFAULT_LEVEL, normal_point

# Room for some dozen clouds, at a tenth of the cost of kriging a million cells.
PATCH_CELLS = 300**2
# In cells. There is a factor at each, and beyond the last it stays the same.
DISTANCES = 2.0 ** np.arange(-3, 6)
# More would make the hidden gaps run into the real ones, and so differ from them.
_HIDDEN_SHARE = 0.12
# A patch with fewer observed cells is tried again with others hidden, up to so many times.
_FEW_CELLS, _MOST_TRIALS = 25_000, 3
# The variance of the log of a 95% point is about this over the number of independent errors.
_POINT_VARIANCE = 1.5
# The log of a 95% point varies about this many times as much as that of a mean.
_POINT_OVER_MEAN = 2.0
# Spreads of the true log factors. The scores weigh them, so that sound errors are left alone.
_SPREADS = (0.03, 0.1, 0.3, 1.0)
# Factors an octave of distance apart have this correlation.
_CORRELATION = 0.85
# Doubt may undo any narrowing, but widens by 5% at most: no hidden cell was deep enough to tell.
_MOST_DOUBT = 0.05


class Trial(NamedTuple):
    """At each hidden cell: its value, prediction, adaptive error, distance, and gap's number."""

    truth: Array
    centre: Array
    scale: Array
    distance: Array
    gap: Array


def hidden_cells(observed: Array) -> list[Array]:
    """One mask for each trial of a patch."""
    count, stack = int(np.count_nonzero(observed)), observed[None]
    masks = [
        like_gaps(stack, ~stack, np.zeros(1), _HIDDEN_SHARE, np.random.default_rng(seed))[0]
        for seed in range(min(1 + _FEW_CELLS // max(count, 1), _MOST_TRIALS))
    ]
    return [mask for mask in masks if 0 < mask.sum() <= count - MIN_CELLS]


def _distances(system: Kriging) -> Array:
    """Into the gap; 0 at observed cells. Beside the data it is about the share of missing
    neighbours, as a lone gap cell and one on the rim of a cloud can err in different ways.
    """
    wraps, missing = system.covariance.wraps, ~system.observed
    distance, count = steps_to_data(system.observed, wraps, DISTANCES[-1]), missing.view(np.uint8)
    for axis, wrap in enumerate(wraps):
        count = scipy.ndimage.correlate1d(
            count, [1, 1, 1], axis, mode="wrap" if wrap else "nearest"
        )
    return np.where(distance == 1, count / np.float32(3**missing.ndim - 1), distance.astype("f4"))


def trial(system: Kriging, hidden: Array, accuracy: Accuracy) -> Trial:
    """Krige the hidden cells from the rest."""
    rest = system.with_values(
        np.where(hidden, np.nan, system.values), accuracy._replace(wanted=hidden)
    )
    scale = np.sqrt(kriging_variance(rest, hidden) * roughness(rest))
    return Trial(
        *(
            each[hidden]
            for each in (
                system.values,
                rest.prediction,
                scale,
                _distances(rest),
                scipy.ndimage.label(hidden)[0],
            )
        )
    )


def _between_gaps(scores: Array, octaves: Array, gaps: Array) -> Array:
    """The covariance of the octaves' log mean scores, were whole gaps drawn again.

    On a very smooth raster all the errors of a gap are large or small together.
    """
    gaps, count = np.unique(gaps, return_inverse=True)[1], octaves.max() + 1
    sums, cells = (
        np.bincount(gaps * count + octaves, weights, (gaps.max() + 1) * count).reshape(-1, count)
        for weights in (scores + 1e-9, None)
    )
    shares = cells / cells.sum(axis=0)
    # As in a jackknife, a gap counts more the more of an octave it holds.
    pulls = (sums / sums.sum(axis=0) - shares) / np.maximum(1 - shares, 0.1)
    return _POINT_OVER_MEAN * pulls.T @ pulls


def log_factors(trials: Sequence[Trial], transform: Transform, ndim: int) -> Array:
    """At the `DISTANCES`: from their posterior, given the 95% point of the scores at each."""
    numbered = [each._replace(gap=each.gap * len(trials) + k) for k, each in enumerate(trials)]
    truth, centre, scale, distance, gap = map(np.concatenate, zip(*numbered, strict=True))
    # A value on a bound is covered by any interval that reaches past it, so it says little.
    least, most = transform.limits
    telling = (truth > least) & (truth < most) & (scale > 0)
    scores = np.abs(truth - centre)[telling] / scale[telling] / normal_point(DEFAULT_LEVEL)
    octaves = (
        np.round(np.log2(distance[telling] / DISTANCES[0])).clip(0, len(DISTANCES) - 1).astype(int)
    )
    seen, counts = np.unique(octaves, return_counts=True)
    if not len(seen):
        return np.zeros(len(DISTANCES))
    points = np.log([max(np.quantile(scores[octaves == k], DEFAULT_LEVEL), 1e-3) for k in seen])
    # Errors are alike over about their distance from the data, and more so along the rim.
    independent = counts / (1 + DISTANCES[seen]) ** ndim
    # With few errors, the largest falls short of their 95% point.
    noise = np.diag(_POINT_VARIANCE / independent * (1 + 10 / independent))
    noise += _between_gaps(scores, np.searchsorted(seen, octaves), gap[telling])
    steps = np.arange(len(DISTANCES))
    correlations = _CORRELATION ** np.abs(np.subtract.outer(steps, seen))
    moments, evidence = [], []
    for spread in _SPREADS:
        cross = spread**2 * correlations
        covariance = cross[seen] + noise
        weights = np.linalg.solve(covariance, cross.T).T
        mean = weights @ points
        moments.append([mean, mean**2 + spread**2 - (weights * cross).sum(axis=1)])
        misfit = points @ np.linalg.solve(covariance, points)
        evidence.append(-(misfit + np.linalg.slogdet(covariance)[1]) / 2)
    mean, square = np.average(moments, 0, np.exp(np.subtract(evidence, max(evidence))))
    # An interval whose scale is uncertain must be wider to cover as much. This is the first order.
    # Where gaps are few, the real ones may also hide rougher ground than any of those tried.
    shares = np.bincount(trials[0].gap) / len(trials[0].gap)
    doubt = square - mean**2 + shares @ shares
    widened = mean + (normal_point(DEFAULT_LEVEL) ** 2 - 1) / 2 * doubt
    return np.minimum(widened, np.maximum(mean, 0) + _MOST_DOUBT)


def factors_at(distance: Array, logs: Array) -> Array:
    return np.exp(np.interp(np.log(distance), np.log(DISTANCES), logs))


def error_factors(system: Kriging, logs: Array | None) -> Array:
    """Of the model's standard errors, for `adaptive=True`."""
    if system.n_obs < 2:
        return np.ones(())
    factors = np.sqrt(roughness(system))
    if logs is not None:
        gaps = ~system.observed
        factors[gaps] *= factors_at(_distances(system)[gaps], logs)
    return factors
