"""Numbers that describe a spectrum: its determinism, range and anisotropy."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.exceptions import UnresolvedSpectrumError
from xrlattice.core.geometry import UNIT_BALL
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import Reciprocal, mean_value, semivariogram
from xrlattice.models.covariance.quadrature import Accuracy, QuadratureValues
from xrlattice.models.families.density import Spectrum

# At so many cells, the square lattice no longer shapes the contour.
_CONTOUR_RADIUS = 4
# This leaves room for a contour three times as long as its mean radius.
_CONTOUR_REACH = 12


class Summary(NamedTuple):
    determinism: float
    interpolation_variance: float
    correlation_length: float
    anisotropy_ratio: float
    anisotropy_angle: float


def interpolation_variance(spectrum: Spectrum, accuracy: Accuracy) -> float:
    """Return the variance of a cell given all others, which is the spectrum's harmonic mean."""
    if spectrum.has_zeros:
        return 0.0
    return 1 / mean_value(
        quadrature.sample(Reciprocal(spectrum), (None,) * spectrum.ndim, accuracy)
    )


def _correlation_radius(spectrum: Spectrum, sampled: QuadratureValues) -> float:
    """Return the radius, in cells, of a ball as large as the region of correlations over 1/e."""
    ndim = spectrum.ndim
    growth, refinement = {1: (1.02, 64), 2: (1.2, 4), 3: (1.6, 2)}[ndim]
    lags = []
    for k in range(ndim):
        narrowest = min((peak.width[k] for peak in spectrum.peaks()), default=1.0)
        steps = [0]
        while steps[-1] < max(12, 12 / max(narrowest, 1e-8)):
            steps.append(max(steps[-1] + 1, round(steps[-1] * growth)))
        lags.append(np.array(steps) if k == ndim - 1 else np.union1d(steps, np.negative(steps)))
    gamma, variance = semivariogram(sampled, lags)
    excess = 1 - gamma / variance - 1 / math.e
    inside = np.argwhere(excess > 0)
    box = [
        slice(max(low - 1, 0), high + 2)
        for low, high in zip(inside.min(0), inside.max(0), strict=True)
    ]
    excess, lags = excess[*box], [axis[part] for axis, part in zip(lags, box, strict=True)]
    # Measure the region on a finer grid, with the correlation linear between lags.
    refinement *= max(1, 24 // max(excess.shape))
    widths = []
    for k, axis in enumerate(lags):
        position = (np.arange((len(axis) - 1) * refinement) + 0.5) / refinement
        hats = np.maximum(1 - np.abs(position[:, None] - np.arange(len(axis))), 0)
        excess = np.moveaxis(np.tensordot(hats, excess, (1, k)), 0, k)
        widths.append(np.repeat(np.diff(axis), refinement) / refinement)
    volume = 2.0 * (excess > 0)
    for width in reversed(widths):
        volume = volume @ width
    return float((volume / UNIT_BALL[ndim]) ** (1 / ndim))


def _anisotropy(sampled: QuadratureValues, basis: Array, intrinsic: bool) -> tuple[float, float]:
    """Return the axis ratio and angle of an ellipse through a contour of γ in the last two dims."""
    span = np.arange(-_CONTOUR_REACH - 2, _CONTOUR_REACH + 3)
    lags = [*[np.zeros(1)] * (len(sampled.rules) - 2), span, span]
    gamma, variance = semivariogram(sampled, lags)
    angles = np.pi * np.arange(36) / 36
    rays = np.stack([np.sin(angles), np.cos(angles)])
    radii = np.arange(8 * _CONTOUR_REACH + 1) / 8
    along = scipy.ndimage.map_coordinates(
        gamma.reshape(len(span), -1), rays[:, :, None] * radii - span[0], order=3, mode="nearest"
    )
    height = min(along[:, 8 * _CONTOUR_RADIUS].mean(), 0.98 * along.max(axis=1).min())
    height = height if intrinsic else min(height, 0.9 * variance)
    after, ray_indices = np.maximum((along >= height).argmax(axis=1), 1), np.arange(len(angles))
    low, high = along[ray_indices, after - 1], along[ray_indices, after]
    u, v = rays * (radii[after - 1] + (height - low) / (high - low) / 8)
    a, b, c = np.linalg.lstsq(np.stack([u * u, 2 * u * v, v * v], 1), np.ones(len(u)))[0]
    to_cells = np.linalg.inv(basis)
    curvatures, axes = np.linalg.eigh(to_cells.T @ np.array([[a, b], [b, c]]) @ to_cells)
    ratio = math.sqrt(curvatures[1] / curvatures[0]) if curvatures[0] > 0 else math.inf
    return ratio, round(math.degrees(math.atan2(axes[1, 0], axes[0, 0])), 9) % 180


def summarise(spectrum: Spectrum, basis: Array, cell_volume: float, *, at_limit: bool) -> Summary:
    """Return the determinism, interpolation variance, range and anisotropy of a spectrum.

    The columns of `basis` are the map (x, y) of one step along each of the last two dims.
    """
    ndim = spectrum.ndim
    accuracy = quadrature.working(ndim)._replace(max_nodes=8_000_000)
    try:
        sampled = quadrature.sample(spectrum, (None,) * ndim, accuracy)
        interpolation = interpolation_variance(spectrum, accuracy)
    except UnresolvedSpectrumError:  # only a fit on a torus can have such ridges
        return Summary(*[math.nan] * 5)
    unbounded = at_limit or spectrum.intrinsic
    return Summary(
        1.0 if spectrum.intrinsic else max(1 - interpolation / mean_value(sampled), 0.0),
        interpolation,
        math.inf
        if unbounded
        else _correlation_radius(spectrum, sampled) * cell_volume ** (1 / ndim),
        *(_anisotropy(sampled, basis, spectrum.intrinsic) if ndim > 1 else (math.nan, math.nan)),
    )
