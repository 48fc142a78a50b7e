"""The numbers behind `diagnose`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.families.base import Array
from xrlattice.numerics import covariance
from xrlattice.numerics.completion import fft_axes
from xrlattice.numerics.errors import leave_one_out_precision
from xrlattice.numerics.kriging import Kriging, Prior
from xrlattice.numerics.periodogram import lagged_sums, least_squares_residuals, pair_counts
from xrlattice.numerics.setting import Windows
from xrlattice.numerics.spectral import Smoothing, guided_estimate, needs_guide, plain_estimate
from xrlattice.numerics.status import DataError
from xrlattice.numerics.whiteness import whiteness_p_value
from xrlattice.numerics.wrapping import filter_modes, periods_of


class Checks(NamedTuple):
    residual_correlation: Array
    expected_correlation: Array
    residual_error: Array
    yule_walker: Array
    model_index: float
    spectral_index: float
    p_value: float


def _interior(observed: Array, wraps: Sequence[bool]) -> Array:
    """Cells away from gaps and edges, where η has the correlations of the infinite lattice."""
    modes = filter_modes((False, *wraps))
    for margin in (2, 1):
        inner = scipy.ndimage.minimum_filter(
            observed, (1, *[2 * margin + 1] * len(wraps)), mode=modes
        )
        if 5 * inner.sum() >= observed.sum():
            return inner
    return observed


def check_model(
    part: Windows,
    wraps: tuple[bool, ...],
    prior: Prior,
    lags: Sequence[Array],
    smoothing: Smoothing,
) -> Checks:
    density, shape = prior.spectrum, part.values.shape[1:]
    if density.has_zeros:
        raise DataError(
            "The model's spectrum has zeros, so it has no residuals η. Add a Noise() model to it."
        )
    residuals = least_squares_residuals(part, prior.mean)
    periods = periods_of(shape, wraps)
    inner = _interior(np.isfinite(residuals), wraps)
    scores = np.zeros(residuals.shape)
    for k, values in enumerate(part.values):
        regressors = [np.broadcast_to(r, part.values.shape)[k] for r in part.regressors]
        system = Kriging(values, regressors, prior, periods)
        scores[k] = np.nan_to_num(
            system.solution.weights / np.sqrt(leave_one_out_precision(system, inner[k]))
        )
    pairs = pair_counts(inner, lags, wraps)
    found = lagged_sums(scores, lags, wraps) / pairs / np.mean(scores[inner] ** 2)

    expected, precision, inverse = covariance.inverse_correlations(density, lags)
    # Bartlett's formula, whose sums over lags are covariances of the squared spectrum.
    squared = inverse._replace(values=(inverse.values / precision) ** 2)
    (single, total), (double, _) = (
        covariance.semivariogram(squared, [k * u for u in lags]) for k in (1, 2)
    )
    variance = 2 * total * (1 - expected) ** 2 - double + 4 * expected * single

    fields = residuals[None]
    estimate = (
        guided_estimate(fields, wraps, [density], smoothing)
        if needs_guide(fields, wraps)
        else plain_estimate(fields, smoothing)
    )
    unsmoothed = (
        estimate if estimate.guides else plain_estimate(fields, Smoothing(widths=(1,) * len(shape)))
    )
    filtered = unsmoothed.filtered_correlation(
        density.denominator(fft_axes(unsmoothed.sizes)), lags
    )
    sample_variance = estimate.sample_covariance.item()
    return Checks(
        found,
        expected,
        np.sqrt(np.maximum(variance, 0) / pairs),
        np.where(np.isnan(pairs), np.nan, filtered),
        1 - 1 / precision / sample_variance,
        1 - estimate.interpolation_covariance.item() / sample_variance,
        whiteness_p_value(residuals, wraps, density, fitted=prior.coefficients is not None),
    )
