"""Standard errors corrected by distance into the gap, as far as hidden cells show that they err."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.geometry import steps_to_data
from xrlattice.core.types import Array
from xrlattice.kriging.adaptive import roughness
from xrlattice.kriging.solver import Accuracy, Kriging
from xrlattice.kriging.variance import kriging_variance
from xrlattice.observations.requirements import MIN_CELLS
from xrlattice.observations.transform import Transform
from xrlattice.scoring.holdout import like_gaps
from xrlattice.scoring.predictive import DEFAULT_LEVEL, normal_point

# In cells. There is a factor at each, and beyond the last it stays the same.
DISTANCES = 2.0 ** np.arange(6)
# More would make the hidden gaps run into the real ones, and so differ from them.
_HIDDEN_SHARE = 0.12
# A patch with fewer observed cells is tried twice, with other cells hidden.
_FEW_CELLS = 30_000
# The variance of the log of a 95% point is about this over the number of independent errors.
_POINT_VARIANCE = 1.5
# Spreads of the true log factors. The scores weigh them, so that sound errors are left alone.
_SPREADS = (0.03, 0.1, 0.3, 1.0)
# Factors an octave of distance apart have this correlation.
_CORRELATION = 0.85


class Trial(NamedTuple):
    """At each hidden cell: its value, prediction, adaptive error, and distance into the gap."""

    truth: Array
    centre: Array
    scale: Array
    distance: Array


def hidden_cells(observed: Array) -> list[Array]:
    """One mask for each trial of a patch."""
    count, stack = int(np.count_nonzero(observed)), observed[None]
    masks = [
        like_gaps(stack, ~stack, np.zeros(1), _HIDDEN_SHARE, np.random.default_rng(seed))[0]
        for seed in range(1 + (count < _FEW_CELLS))
    ]
    return [mask for mask in masks if 0 < mask.sum() <= count - MIN_CELLS]


def trial(system: Kriging, hidden: Array, tolerance: float) -> Trial:
    """Krige the hidden cells from the rest."""
    rest = system.with_values(np.where(hidden, np.nan, system.values), Accuracy(tolerance, hidden))
    scale = np.sqrt(kriging_variance(rest, hidden) * roughness(rest))
    distance = steps_to_data(rest.observed, rest.covariance.wraps, DISTANCES[-1])
    return Trial(*(each[hidden] for each in (system.values, rest.prediction, scale, distance)))


def log_factors(trials: Sequence[Trial], transform: Transform, ndim: int) -> Array:
    """At the `DISTANCES`: their posterior mean, given the 95% point of the scores at each."""
    truth, centre, scale, distance = map(np.concatenate, zip(*trials, strict=True))
    # A value on a bound is covered by any interval that reaches past it, so it says little.
    least, most = transform.limits
    telling = (truth > least) & (truth < most) & (scale > 0)
    scores = np.abs(truth - centre)[telling] / scale[telling] / normal_point(DEFAULT_LEVEL)
    octaves = np.round(np.log2(np.minimum(distance[telling], DISTANCES[-1]))).astype(int)
    seen, counts = np.unique(octaves, return_counts=True)
    if not len(seen):
        return np.zeros(len(DISTANCES))
    points = np.log([max(np.quantile(scores[octaves == k], DEFAULT_LEVEL), 1e-3) for k in seen])
    # Errors are alike over about their distance from the data, and more so along the rim.
    independent = counts / (1.5 * DISTANCES[seen]) ** ndim
    # With few errors, the largest falls short of their 95% point.
    noise = _POINT_VARIANCE / independent * (1 + 10 / independent)
    steps = np.arange(len(DISTANCES))
    correlations = _CORRELATION ** np.abs(np.subtract.outer(steps, seen))
    means, evidence = [], []
    for spread in _SPREADS:
        covariance = spread**2 * correlations[seen] + np.diag(noise)
        weights = np.linalg.solve(covariance, points)
        means.append(spread**2 * correlations @ weights)
        evidence.append(-(points @ weights + np.linalg.slogdet(covariance)[1]) / 2)
    return np.average(means, axis=0, weights=np.exp(np.subtract(evidence, max(evidence))))


def factors_at(distance: Array, logs: Array) -> Array:
    """At whole distances; 1 at observed cells."""
    steps = np.arange(1, DISTANCES[-1] + 1)
    table = np.append(1, np.exp(np.interp(np.log(steps), np.log(DISTANCES), logs)))
    return table.take(distance, mode="clip")


def error_factors(system: Kriging, logs: Array | None) -> Array:
    """Of the model's standard errors, for `adaptive=True`."""
    if system.n_obs < 2:
        return np.ones(())
    factors = np.sqrt(roughness(system))
    if logs is None:
        return factors
    distance = steps_to_data(system.observed, system.covariance.wraps, DISTANCES[-1])
    return factors * factors_at(distance, logs)
