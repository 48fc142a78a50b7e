"""How rough the data is near each cell, beside what the model expects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.geometry import filter_modes
from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array
from xrlattice.kriging.solver import Kriging

# In cells. The fine mean follows field edges; the broad one reaches across a cloud.
_SCALES = (24.0, 6.0)
# The broader estimate takes over where under this share of a cell's neighbours are observed.
_BROADER_WEIGHT = 0.02


def roughness(system: Kriging) -> Array:
    """A local mean of the squared whitened residuals, which is about 1 where the model holds.

    Where few observed cells are near, it leans on a broader mean, and in the end on the model.
    """
    fields = [np.nan_to_num(system.whitened**2, copy=False), system.observed.astype(float)]
    # Where the fill is held to a tolerance, pairs of cells are fine enough for a mean over many.
    halved = system.gaps is not None
    fields = thread_map(_halved, fields) if halved else fields
    modes = filter_modes(system.covariance.wraps)
    estimate: Array = np.ones(())
    for scale in _SCALES:
        # Three box filters come close to a Gaussian, at a cost that does not grow with its width.
        def blur(field: Array, width: int = 2 * round(scale / (1 + halved)) + 1) -> Array:
            for _ in range(3):
                field = scipy.ndimage.uniform_filter(field, width, mode=modes)
            return np.maximum(field, 0)

        total, mass = thread_map(blur, fields)
        broader = _BROADER_WEIGHT * mass.max()
        estimate = (total + broader * estimate) / (mass + broader)
    return _doubled(estimate, system.values.shape) if halved else estimate


def _halved(field: Array) -> Array:
    for axis in range(field.ndim):
        rows = np.moveaxis(field, axis, 0)
        sums = rows[::2].copy(order="K")
        sums[: len(rows) // 2] += rows[1::2]
        field = np.moveaxis(sums, 0, axis)
    return field


def _doubled(field: Array, shape: Sequence[int]) -> Array:
    """Linear between the centres of the pairs."""
    for axis in reversed(range(field.ndim)):
        pair = np.arange(shape[axis]) // 2
        beside = np.clip(pair + 2 * (np.arange(shape[axis]) % 2) - 1, 0, field.shape[axis] - 1)
        field = (0.75 * field).take(pair, axis) + (0.25 * field).take(beside, axis)
    return field
