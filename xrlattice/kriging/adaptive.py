"""How rough the data is near each cell, beside what the model expects."""

from __future__ import annotations

import numpy as np
import scipy

from xrlattice.core.geometry import filter_modes
from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array
from xrlattice.kriging.solver import Kriging

# In cells. The fine mean follows field edges; the broad one reaches across a cloud.
_SCALES = (24.0, 6.0)
# The broader estimate takes over where under this share of a cell's neighbours are observed.
_PRIOR_WEIGHT = 0.02


def roughness(system: Kriging) -> Array:
    """A local mean of the squared whitened residuals, which is about 1 where the model holds.

    Where few observed cells are near, it leans on a broader mean, and in the end on the model.
    """
    squares, weight = np.nan_to_num(system.whitened**2), system.observed.astype(float)
    modes = filter_modes(system.covariance.wraps)
    estimate: Array = np.ones(())
    for scale in _SCALES:
        # Three box filters come close to a Gaussian, at a cost that does not grow with its width.
        def blur(field: Array, width: int = 2 * round(scale) + 1) -> Array:
            for _ in range(3):
                field = scipy.ndimage.uniform_filter(field, width, mode=modes)
            return np.maximum(field, 0)

        total, mass = thread_map(blur, [squares, weight])
        model = _PRIOR_WEIGHT * mass.max()
        estimate = (total + model * estimate) / (mass + model)
    return estimate
