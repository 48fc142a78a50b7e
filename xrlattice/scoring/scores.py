"""How well predictions, and their distributions, match cells that were hidden."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.models.observations.transform import IDENTITY, Transform
from xrlattice.scoring.predictive import DEFAULT_LEVEL, moments, normal_point

COLUMNS = ("rmse", "mae", "crps", "interval_score", "coverage", "n")
# The mean pinball loss over so many quantiles is within 0.1% of the CRPS.
_QUANTILES = 100


def crps(truth: Array, centre: Array, scale: Array, transform: Transform = IDENTITY) -> Array:
    """Return the CRPS at each cell, for normal distributions on the model's scale."""
    if transform.is_identity:
        error = np.abs(truth - centre)
        z = np.minimum(error / np.maximum(scale, 1e-150), 1e3)
        density = np.exp(z * z / -2) / math.sqrt(2 * math.pi)
        return error * scipy.special.erf(z / 2**0.5) + scale * (2 * density - math.pi**-0.5)
    total = np.zeros(len(truth))
    for share in (np.arange(_QUANTILES) + 0.5) / _QUANTILES:
        error = truth - transform.backward(centre + scale * scipy.special.ndtri(share))
        total += error * (share - (error < 0))
    return 2 * total / _QUANTILES


def of_values(truth: Array, prediction: Array) -> dict[str, Array]:
    """Return each cell's part in the scores of a fill that has no standard errors.

    The CRPS of such a fill is its absolute error, and the scores of intervals are NaN.
    """
    error, lacking = np.abs(prediction - truth), np.full(len(truth), np.nan)
    return {
        "error": prediction - truth,
        "crps": error,
        "interval_score": lacking,
        "coverage": lacking,
    }


def of_distributions(
    truth: Array,
    centre: Array,
    scale: Array,
    transform: Transform = IDENTITY,
    level: float = DEFAULT_LEVEL,
) -> dict[str, Array]:
    """Return each cell's part in the scores of normal distributions on the model's scale.

    The intervals that are scored are the central ones at this `level`.
    """
    mean = centre if transform.is_identity else moments(transform, centre, scale).mean
    lower, upper = (transform.backward(centre + k * normal_point(level) * scale) for k in (-1, 1))
    beyond = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "error": mean - truth,
        "crps": crps(truth, centre, scale, transform),
        "interval_score": upper - lower + 2 / (1 - level) * beyond,
        "coverage": (beyond == 0).astype(float),
    }


def summed(cells: Mapping[str, Array], chosen: Array | bool = True) -> dict[str, float]:
    """Return the scores in `COLUMNS`, over the chosen cells that have a prediction."""
    scored = np.isfinite(cells["error"]) & chosen
    if not scored.any():
        return dict.fromkeys(COLUMNS, math.nan) | {"n": 0}
    error = cells["error"][scored]
    return {
        "rmse": math.sqrt(np.mean(error**2)),
        "mae": float(np.abs(error).mean()),
        **{name: float(cells[name][scored].mean()) for name in COLUMNS[2:-1]},
        "n": len(error),
    }
