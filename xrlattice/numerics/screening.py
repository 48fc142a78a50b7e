"""How many near cells hide a block from the rest of the grid."""

from __future__ import annotations

import math
import weakref

import numpy as np
import scipy

from xrlattice.families.base import Array
from xrlattice.numerics.distances import UNIT_BALL
from xrlattice.numerics.grid_covariance import GridCovariance
from xrlattice.numerics.neighbours import element_strides, nearest_offsets, offset_bounds

_MAX_NEAREST = {1: 400, 2: 520, 3: 700}
_curves: weakref.WeakKeyDictionary[GridCovariance, tuple[Array, Array] | None] = (
    weakref.WeakKeyDictionary()
)


def _curve(covariance: GridCovariance) -> tuple[Array, Array] | None:
    """The distance of each nearest cell, and a cell's variance given all of them up to that."""
    shape, ndim = np.array(covariance.shape), len(covariance.shape)
    offsets = nearest_offsets(offset_bounds(covariance.shape, covariance.wraps), _MAX_NEAREST[ndim])
    # Of offsets that may point either way, only those within one grid have all their lags.
    offsets = offsets[((offsets >= -(shape // 2)) & (offsets < shape - shape // 2)).all(axis=1)]
    if len(offsets) < 2 * ndim:
        return None
    gamma, centre = covariance.gamma.ravel(), covariance.gamma.size // 2
    places = offsets @ element_strides(covariance.gamma.shape)
    to_cell = gamma[centre + places]
    increments = -gamma.take(np.subtract.outer(centre + places, places))
    increments += to_cell
    increments += to_cell[:, None]
    factor, failed = scipy.linalg.lapack.dpotrf(
        increments.T, lower=True, clean=False, overwrite_a=True
    )
    if failed:
        return None
    # The precision of the cell given its k nearest: from the increments, then from its own level.
    sides = np.stack([np.ones(len(places)), to_cell], 1)
    ones, level = scipy.linalg.lapack.dtrtrs(factor, sides, lower=True)[0].T
    left = np.maximum(covariance.variance - np.cumsum(level**2), 1e-300)
    precisions = np.cumsum(ones**2) + (1 - np.cumsum(ones * level)) ** 2 / left
    return np.linalg.norm(offsets, axis=1), 1 / precisions


def nearest_count(covariance: GridCovariance, side: int, tolerance: float, *, signal: bool) -> int:
    """How many cells around a block leave its corners' variance within `tolerance` of the least.

    With `signal`, that is the variance less the nugget.
    """
    ndim = len(covariance.shape)
    most = _MAX_NEAREST[ndim]
    if math.prod(covariance.shape) <= most:
        return most
    if covariance not in _curves:
        _curves[covariance] = _curve(covariance)
    if (curve := _curves[covariance]) is None:
        return most
    distances, variances = curve
    floor = max(variances[-1] - signal * covariance.spectrum.nugget, 0)
    enough = distances[np.argmax(variances - variances[-1] <= tolerance * floor)]
    radius = max(enough, 1.5) + math.sqrt(ndim) * side / 2 - 0.4
    return min(round(UNIT_BALL[ndim] * radius**ndim), most)
