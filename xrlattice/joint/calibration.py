"""Standard errors scaled so that they hold on cells which the fit did not see.

The log of the factor is linear in three features of a cell: the log roughness of the other layers
at its pixel, that of its own layer nearby, and how far the cell is from what determines it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrlattice.core.types import Array
from xrlattice.scoring.predictive import DEFAULT_LEVEL, normal_point

# With few hidden cells, the variance goes as the geometric mean of the two roughnesses.
_PRIOR = np.array([0.0, 0.25, 0.25, 0.0])
# Neighbouring errors are alike, so a prior as strong as this many cells is only a few clouds.
_PRIOR_CELLS = 200
# Fewer cannot place a 95% point.
_LEAST_CELLS = 40


class Calibration(NamedTuple):
    """Beyond the `ranges` of the hidden cells' features, the factor stays as at their ends."""

    coefficients: Array
    ranges: Array
    n_hidden: int

    def factors(self, features: Array) -> Array:
        """Of the standard errors, from features over (feature, ...)."""
        terms = map(np.clip, features, *self.ranges.T)
        return np.exp(self.coefficients[0] + sum(map(np.multiply, self.coefficients[1:], terms)))


UNCALIBRATED = Calibration(_PRIOR, np.tile([-np.inf, np.inf], (3, 1)), 0)


def calibrated(scores: Array, features: Array) -> Calibration:
    """From the hidden cells' errors over their standard errors, and their (feature, cell) array."""
    sizes = np.abs(scores)
    if len(sizes) < _LEAST_CELLS or not np.quantile(sizes, DEFAULT_LEVEL) > 0:
        return UNCALIBRATED
    ranges = np.quantile(features, [0.002, 0.998], axis=1).T
    design = np.vstack([np.ones(len(sizes)), np.clip(features, *ranges.T[:, :, None])])
    penalty = _PRIOR_CELLS * np.diag([0, 1, 1, 1])
    information, coefficients = design @ design.T + penalty, _PRIOR.copy()
    coefficients[0] = np.log(np.mean(sizes / np.exp(_PRIOR @ design)))
    # Scoring steps for a Laplace likelihood, which the few huge errors of real data sway little.
    for _ in range(20):
        excess = np.minimum(sizes / np.exp(coefficients @ design), 10) - 1
        gradient = design @ excess - penalty @ (coefficients - _PRIOR)
        coefficients += 0.7 * np.linalg.solve(information, gradient)
    point = np.quantile(sizes / np.exp(coefficients @ design), DEFAULT_LEVEL)
    coefficients[0] += np.log(point / normal_point(DEFAULT_LEVEL))
    return Calibration(coefficients, ranges, len(sizes))
