"""Numbers that describe a spectrum: its determinism, range and anisotropy, with their errors.

The errors come from the delta method. To first order, each number changes by a weighted sum of the
changes in the sampled spectrum, and the adjoint of the lag table gives the weights.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.exceptions import UnresolvedSpectrumError
from xrlattice.core.geometry import UNIT_BALL
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import LagTable, Reciprocal, mean_value, semivariogram
from xrlattice.models.covariance.quadrature import Accuracy, QuadratureValues
from xrlattice.models.families.density import Density, Spectrum

# At so many cells, the square lattice no longer shapes the contour.
_CONTOUR_RADIUS = 4
# This leaves room for a contour three times as long as its mean radius.
_CONTOUR_REACH = 12
# Correlations within about so much of 1/e stand for the edge of the region that exceeds it.
_EDGE_WIDTH = 0.06
# A 95% interval reaches so many errors to either side.
REACH_95 = 1.96


class Summary(NamedTuple):
    determinism: float
    interpolation_variance: float
    correlation_length: float
    anisotropy_ratio: float
    anisotropy_angle: float
    correlation_length_error: float
    anisotropy_ratio_error: float
    anisotropy_angle_error: float


def interpolation_variance(spectrum: Spectrum, accuracy: Accuracy) -> float:
    """Return the variance of a cell given all others, which is the spectrum's harmonic mean."""
    if spectrum.has_zeros:
        return 0.0
    return 1 / mean_value(
        quadrature.sample(Reciprocal(spectrum), (None,) * spectrum.ndim, accuracy)
    )


def _correlation_radius(spectrum: Spectrum, sampled: QuadratureValues) -> tuple[float, Array]:
    """Return the radius, in cells, of a ball as large as the region of correlations over 1/e.

    The second result has the derivatives of its log in the sampled values.
    """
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
    widths, spreads, coarse = [], [], gamma[*box]
    for k, axis in enumerate(lags):
        position = (np.arange((len(axis) - 1) * refinement) + 0.5) / refinement
        hats = np.maximum(1 - np.abs(position[:, None] - np.arange(len(axis))), 0)
        excess = np.moveaxis(np.tensordot(hats, excess, (1, k)), 0, k)
        spreads.append(hats)
        widths.append(np.repeat(np.diff(axis), refinement) / refinement)
    volume = 2.0 * (excess > 0)
    for width in reversed(widths):
        volume = volume @ width
    # The volume grows by what the correlation gains along its edge.
    edge = 2 / _EDGE_WIDTH * np.maximum(1 - np.abs(excess) / _EDGE_WIDTH, 0) / (ndim * volume)
    for k, (hats, width) in enumerate(zip(spreads, widths, strict=True)):
        edge = np.moveaxis(np.tensordot(hats.T * width, edge, (1, k)), 0, k)
    on_variance = float((edge * coarse).sum()) / variance**2
    slopes = LagTable(lags).adjoint(sampled.rules, -edge / variance, on_variance)
    return float((volume / UNIT_BALL[ndim]) ** (1 / ndim)), slopes


def _anisotropy(
    sampled: QuadratureValues, basis: Array, intrinsic: bool
) -> tuple[float, float, list[Array]]:
    """Return the axis ratio and angle of an ellipse through a contour of γ in the last two dims.

    The last result has the derivatives, in the sampled values, of the log of the ellipse's stretch
    along its own axes, and along their diagonals.
    """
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
    reach = radii[after - 1] + (height - low) / (high - low) / 8
    u, v = rays * reach
    to_conic = np.linalg.pinv(np.stack([u * u, 2 * u * v, v * v], 1))
    a, b, c = to_conic.sum(axis=1)
    to_cells = np.linalg.inv(basis)
    curvatures, axes = np.linalg.eigh(to_cells.T @ np.array([[a, b], [b, c]]) @ to_cells)
    angle = round(math.degrees(math.atan2(axes[1, 0], axes[0, 0])), 9) % 180
    if not curvatures[0] > 0:
        return math.inf, angle, [np.full(sampled.values.shape, np.nan)] * 2
    # Where γ rises, the contour moves inward, and the conic follows it.
    by_gamma = to_conic * 2 / (8 * (high - low) * reach)
    major, minor = (to_cells @ axes / np.sqrt(curvatures)).T
    rows, columns = (np.maximum(1 - np.abs(w[:, None] - span), 0) for w in (u, v))
    slopes = []
    for form in (np.outer(minor, minor) - np.outer(major, major), 2 * np.outer(major, minor)):
        weights = np.array([form[0, 0], form[0, 1] + form[1, 0], form[1, 1]]) @ by_gamma / 2
        on_gamma = (rows.T * weights) @ columns
        slopes.append(LagTable(lags).adjoint(sampled.rules, on_gamma.reshape(gamma.shape), 0.0))
    return math.sqrt(curvatures[1] / curvatures[0]), angle, slopes


def error_from_log(value: Array | float, log_error: Array | float) -> Array:
    """Return the error of a positive value, from that of its log.

    The interval of such a value is lopsided, so the error is made to span its longer side.
    """
    with np.errstate(over="ignore"):
        return np.asarray(value * np.expm1(REACH_95 * np.asarray(log_error)) / REACH_95)


def _anisotropy_errors(ratio: float, along: float, across: float) -> tuple[float, float]:
    """Return the errors of the ratio and the angle, from those of the two stretches."""
    stretch = math.log(ratio)
    # Near isotropy, a stretch in any direction raises the ratio, and the angle is unknown.
    upward = across**2 * 2 * across / math.hypot(2 * across, stretch) if across else 0.0
    sine = REACH_95 * across / stretch if stretch else math.inf
    unknown = sine >= 1 or stretch < REACH_95 * along
    half_width = 90 if unknown else math.degrees(math.asin(sine)) / 2
    return float(error_from_log(ratio, math.sqrt(along**2 + upward))), half_width / REACH_95


def summarise(
    density: Density, covariance: Array, basis: Array, cell_volume: float, *, at_limit: bool
) -> Summary:
    """Return the determinism, interpolation variance, range and anisotropy of a fitted density.

    `covariance` is that of its local coordinates. The columns of `basis` are the map (x, y) of one
    step along each of the last two dims.
    """
    ndim = density.ndim
    accuracy = quadrature.working(ndim)._replace(max_nodes=8_000_000)
    try:
        sampled = quadrature.sample(density, (None,) * ndim, accuracy)
        interpolation = interpolation_variance(density, accuracy)
    except UnresolvedSpectrumError:  # only a fit on a torus can have such ridges
        return Summary(*[math.nan] * len(Summary._fields))
    jacobian = sampled.jacobian(density).reshape(len(covariance), -1)

    def error(slopes: Array) -> float:
        gradient = jacobian @ slopes.ravel()
        return math.sqrt(abs(gradient @ covariance @ gradient))

    length = length_error = math.inf
    if not (at_limit or density.intrinsic):
        radius, slopes = _correlation_radius(density, sampled)
        length = radius * cell_volume ** (1 / ndim)
        # The likelihood is nearly quadratic in 1 / length², so it falls more slowly to long ones.
        log_error = error(slopes)
        length_error = float(error_from_log(length, log_error * (1 + REACH_95 * log_error)))
    ratio = angle = ratio_error = angle_error = math.nan
    if ndim > 1:
        ratio, angle, stretches = _anisotropy(sampled, basis, density.intrinsic)
        ratio_error, angle_error = _anisotropy_errors(ratio, *map(error, stretches))
    determinism = 1.0 if density.intrinsic else max(1 - interpolation / mean_value(sampled), 0.0)
    return Summary(
        determinism, interpolation, length, ratio, angle, length_error, ratio_error, angle_error
    )
