"""How rough the data is near each cell, beside what the model expects."""

from __future__ import annotations

import numpy as np

from xrlattice.core.smoothing import local_mean
from xrlattice.core.types import Array
from xrlattice.kriging.solver import Kriging

# In cells. The fine mean follows field edges; the broad one reaches across a cloud.
_SCALES = (24.0, 6.0)


def roughness(system: Kriging) -> Array:
    """A local mean of the squared whitened residuals, which is about 1 where the model holds."""
    squares, wraps = np.nan_to_num(system.whitened**2, copy=False), system.covariance.wraps
    return local_mean(squares, system.observed, _SCALES, wraps, 1.0)
