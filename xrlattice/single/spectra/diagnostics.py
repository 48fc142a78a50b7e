"""The numbers behind `diagnose`, and its test that a model leaves white residuals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.exceptions import DataError
from xrlattice.core.geometry import filter_modes, nearest_offsets, periods_of
from xrlattice.core.linalg import scaled_eigh
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import inverse_correlations, semivariogram
from xrlattice.models.families.density import Density, Spectrum
from xrlattice.models.observations.windows import Windows
from xrlattice.single.kriging.field_model import FieldModel
from xrlattice.single.kriging.solver import Kriging
from xrlattice.single.kriging.variance import leave_one_out_precision
from xrlattice.single.spectra.estimate import (
    Smoothing,
    needs_pilot,
    plain_estimate,
    prewhitened_estimate,
)
from xrlattice.single.spectra.periodic_fill import PeriodicFill, fft_axes, on_fft_grid, padded_shape
from xrlattice.single.spectra.periodogram import lagged_sums, least_squares_residuals, pair_counts

# The padding is wider than for an estimate, as a test would notice what wraps round.
_PADDING = 0.3
# So many lags reach about 4 cells, where a wrong model shows. More would dilute the test.
_LAGS = 24
# Joining opposite edges across the padding distorts the longest waves, so they are left out.
_LONGEST_WAVES = 3


def whiteness_p_value(
    residuals: Array, wraps: Sequence[bool], density: Spectrum, *, fitted: bool
) -> float:
    """Return the p-value of a score test for extra terms cos(u·λ) in log f at the nearest lags u.

    A conditional draw completes each window to a torus, where under the model the periodogram
    over f is independent noise. What a `fitted` model's own parameters could absorb is projected
    out, so that estimating them does not change the level of the test.
    """
    shape = residuals.shape[1:]
    sizes = padded_shape(shape, wraps, _PADDING)
    axes, spectrum = fft_axes(sizes), on_fft_grid(density, sizes)
    ratio = np.zeros(sizes)
    for key, window in enumerate(residuals):
        field = (
            PeriodicFill(window, spectrum, key).conditional_draw()
            if needs_pilot(window, wraps)
            else window
        )
        ratio += np.abs(scipy.fft.fftn(field, norm="ortho")) ** 2 / spectrum
    steps = np.ix_(*(np.fft.fftfreq(size, 1 / size) for size in sizes))
    used = sum(step**2 for step in steps) > (0 if all(wraps) else _LONGEST_WAVES**2)
    ratio = ratio[used] / ratio[used].mean() - 1

    bounds = tuple((-((n - 1) // 2), (n - 1) // 2) for n in shape)
    offsets = nearest_offsets(bounds, 2 * min(_LAGS, max(math.prod(shape) // 20, 2)))
    lags = [lag for lag in offsets if tuple(lag) > tuple(-lag)]
    model_columns = (
        quadrature.evaluate(density, axes, density.log_jacobian)[:, used]
        if fitted and isinstance(density, Density)
        else np.ones((1, len(ratio)))
    )
    columns = np.vstack(
        [
            model_columns,
            *(
                np.cos(sum(u * axis for u, axis in zip(lag, np.ix_(*axes), strict=True)))[used]
                for lag in lags
            ),
        ]
    )
    gram, scores = columns @ columns.T, columns @ ratio
    (whole, whole_rank), (absorbed, model_rank) = (
        _projection(gram[:k, :k], scores[:k]) for k in (len(gram), len(model_columns))
    )
    if whole_rank <= model_rank:
        return math.nan
    # Each frequency stands twice, as ±λ, and its ratio has a variance of 1 / windows.
    return float(
        scipy.special.chdtrc(whole_rank - model_rank, max(whole - absorbed, 0) * len(residuals) / 2)
    )


def _projection(gram: Array, scores: Array) -> tuple[float, int]:
    """Return the squared length of a vector's projection on some columns, and their rank.

    `gram` has the columns' products with one another, and `scores` those with the vector.
    """
    scale, eigenvalues, vectors = scaled_eigh(gram)
    keep = eigenvalues > 1e-11 * eigenvalues[-1]
    squares = ((scores / scale) @ vectors[:, keep]) ** 2 / eigenvalues[keep]
    return float(squares.sum()), len(squares)


class Checks(NamedTuple):
    residual_correlation: Array
    expected_correlation: Array
    residual_error: Array
    yule_walker: Array
    model_index: float
    spectral_index: float
    p_value: float


def _interior(observed: Array, wraps: Sequence[bool]) -> Array:
    """Mark the cells away from gaps and edges, where η correlates as on the infinite lattice.

    If those are too few, all observed cells are marked.
    """
    modes = filter_modes((False, *wraps))
    for margin in (2, 1):
        inner = scipy.ndimage.minimum_filter(
            observed, (1, *[2 * margin + 1] * len(wraps)), mode=modes
        )
        if 5 * inner.sum() >= observed.sum():
            return inner
    return observed


def check_model(
    part: Windows, model: FieldModel, lags: Sequence[Array], smoothing: Smoothing
) -> Checks:
    density, shape, wraps = model.spectrum, part.values.shape[1:], part.wraps
    if density.has_zeros:
        raise DataError(
            "The model's spectrum has zeros, so it has no residuals η. Add a Noise() model to it."
        )
    residuals = least_squares_residuals(part, model.mean)
    periods = periods_of(shape, wraps)
    inner = _interior(np.isfinite(residuals), wraps)
    scores = np.zeros(residuals.shape)
    for k, values in enumerate(part.values):
        regressors = [np.broadcast_to(r, part.values.shape)[k] for r in part.regressors]
        system = Kriging(values, regressors, model, periods)
        scores[k] = np.nan_to_num(
            system.solution.weights / np.sqrt(leave_one_out_precision(system, inner[k]))
        )
    pairs = pair_counts(inner, lags, wraps)
    residual_correlation = lagged_sums(scores, lags, wraps) / pairs / np.mean(scores[inner] ** 2)

    expected, precision, inverse = inverse_correlations(density, lags)
    # Bartlett's formula, whose sums over lags are covariances of the squared spectrum.
    squared = inverse._replace(values=(inverse.values / precision) ** 2)
    (single, total), (double, _) = (semivariogram(squared, [k * u for u in lags]) for k in (1, 2))
    variance = 2 * total * (1 - expected) ** 2 - double + 4 * expected * single

    fields = residuals[None]
    estimate = (
        prewhitened_estimate(fields, wraps, [density], smoothing)
        if needs_pilot(fields, wraps)
        else plain_estimate(fields, smoothing)
    )
    unsmoothed = (
        estimate if estimate.pilots else plain_estimate(fields, Smoothing(widths=(1,) * len(shape)))
    )
    filtered = unsmoothed.filtered_correlation(
        density.denominator(fft_axes(unsmoothed.sizes)), lags
    )
    sample_variance = estimate.sample_covariance.item()
    return Checks(
        residual_correlation,
        expected,
        np.sqrt(np.maximum(variance, 0) / pairs),
        np.where(np.isnan(pairs), np.nan, filtered),
        1 - 1 / precision / sample_variance,
        1 - estimate.interpolation_covariance.item() / sample_variance,
        whiteness_p_value(residuals, wraps, density, fitted=model.known is not None),
    )
