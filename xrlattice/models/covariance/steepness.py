"""A bound on how steeply a fitted spectrum may fall across the short wavelengths.

Resampled or spectrally truncated rasters have next to no power there. Left free, a fit follows them
down until its covariance is singular in float64, and no iterative solver can krige with it.
"""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core.types import Array
from xrlattice.models.families.density import Constraints, Density, Spectrum

# Real rasters that were not resampled stay far below this, and above it kriging stalls.
MAX_STEEPNESS = 1e5
# These avoid λ = 0 and π, where a spectrum may have a pole or a zero.
_MIDPOINTS = np.pi * (np.arange(-8, 8) + 0.5) / 8


def _axes(ndim: int) -> list[Array]:
    return [_MIDPOINTS[8:], *[_MIDPOINTS] * (ndim - 1)]


def log_steepness(spectrum: Spectrum) -> float:
    """Return log(mean f · mean 1/f) over wavelengths up to 32 cells.

    It is 0 for white noise, and about 4 at power 2.
    """
    f = np.maximum(spectrum(_axes(spectrum.ndim)), 1e-300)
    return math.log(f.mean()) + math.log((1 / f).mean())


def with_steepness(bounds: Constraints, density: Density, most: float) -> Constraints:
    """Add to the bounds one that keeps the steepness under `most`, once it comes near."""
    slack = math.log(most) - log_steepness(density)
    if slack > 6:
        return bounds
    axes = _axes(density.ndim)
    f = np.maximum(density(axes).ravel(), 1e-300)
    slope = density.log_jacobian(axes).reshape(-1, len(f)) @ (f / f.sum() - 1 / f / (1 / f).sum())
    return Constraints.join(
        [bounds, Constraints(-slope[None], np.array([max(slack, 0)]), np.array([slack < 0.01]))]
    )
