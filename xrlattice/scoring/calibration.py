"""Standard errors scaled so that they hold on cells which the fit did not see.

The log of the factor is linear in some features of a cell, such as its log distance into the gap.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from xrlattice.core.types import Array
from xrlattice.scoring.predictive import DEFAULT_LEVEL, normal_point

# Neighbouring errors are alike, so a prior as strong as this many cells is only a few clouds.
_PRIOR_CELLS = 200
# On smooth data all the errors of a gap go together, so the prior also counts as so many gaps.
_PRIOR_GAPS = 2
# Fewer cells cannot place a 95% point.
_LEAST_CELLS = 40


class Calibration(NamedTuple):
    """A log-linear model of the factor by which standard errors are scaled.

    Beyond the `ranges` of the hidden cells' features, the factor stays as at their ends.
    """

    coefficients: Array
    ranges: Array
    n_hidden: int

    @classmethod
    def prior(cls, *slopes: float) -> Calibration:
        return cls(np.array([0.0, *slopes]), np.tile([-np.inf, np.inf], (len(slopes), 1)), 0)

    def factors(self, features: Iterable[Array]) -> Array:
        """Return the factors of the standard errors, in the dtype of the features."""
        intercept, *slopes = self.coefficients.tolist()
        terms = zip(slopes, features, self.ranges.tolist(), strict=True)
        return np.exp(
            sum((slope * feature.clip(*ends) for slope, feature, ends in terms), intercept)
        )

    def updated(self, scores: Array, features: Array, gaps: Array) -> Calibration:
        """Return the calibration fitted to some hidden cells, with this one as the prior.

        `scores` are their errors over their standard errors, `features` is over (feature, cell),
        and `gaps` has the number of each cell's gap.
        """
        sizes, prior = np.abs(scores), self.coefficients
        if len(sizes) < _LEAST_CELLS or not np.quantile(sizes, DEFAULT_LEVEL) > 0:
            return self
        ranges = np.quantile(features, [0.002, 1], axis=1).T
        design = np.vstack([np.ones(len(sizes)), np.clip(features, *ranges.T[:, :, None])])
        penalty = _PRIOR_CELLS * np.diag(np.arange(len(prior)) > 0)
        information, fitted = design @ design.T + penalty, prior.copy()
        fitted[0] = np.log(np.mean(sizes / np.exp(prior @ design)))
        # These are scoring steps for a Laplace likelihood, which a few huge errors sway little.
        for _ in range(20):
            excess = np.minimum(sizes / np.exp(fitted @ design), 10) - 1
            fitted += 0.7 * np.linalg.solve(
                information, design @ excess - penalty @ (fitted - prior)
            )
        point = np.quantile(sizes / np.exp(fitted @ design), DEFAULT_LEVEL)
        fitted[0] += np.log(point / normal_point(DEFAULT_LEVEL))
        shares = np.unique(gaps, return_counts=True)[1] / len(gaps)
        weight = 1 / (1 + _PRIOR_GAPS * shares @ shares)
        return Calibration(prior + weight * (fitted - prior), ranges, len(sizes))
