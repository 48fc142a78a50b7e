"""The standard errors of a `JointFit` that was saved in format 2.

Its calibration is of the drawn variances, with features from η, so it cannot serve the pyramid's.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.smoothing import local_mean
from xrlattice.core.types import Array
from xrlattice.joint.errors.drawn_variances import DrawnVariances
from xrlattice.joint.solve.prediction import StackKriging


def factors_of_format_2(system: StackKriging, variances: DrawnVariances) -> Array:
    """Return the factors on the drawn errors. Every number here is part of that format."""
    torus, seen = system.torus, system.seen
    observed = system.observed[seen]
    squares = (variances.rough_scores**2).astype(np.float32) * observed
    levels = squares.mean(torus.axes, keepdims=True, where=observed)
    alike = (system.model.spectrum.correlations[:3] ** 2).mean(axis=0) + 0.01
    np.fill_diagonal(alike, 0)
    alike = alike[:, seen] / (alike[:, seen].sum(axis=1, keepdims=True) + 1e-9)
    total, mass = (np.tensordot(alike, a, 1) for a in (squares / (levels + 1e-20), observed))
    features = np.ones((3, *system.values.shape), np.float32)
    features[0] = local_mean(total / (mass + 1e-9), mass, (4.0, 0.8), torus.wraps, 1.0)
    features[1, seen] = local_mean(squares, observed, (24.0, 6.0), torus.wraps, levels)
    features[2, seen] = variances.of_gaps[seen] * torus.spread(
        np.diag(system.spectrum.cell_precision)
    )
    factors = system.model.calibration.factors(np.log(features + 0.01))
    factors[~seen] = np.sqrt((1.01 + features[0, ~seen]) / 2)
    return factors
