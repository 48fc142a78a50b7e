"""Non-parametric estimates of the spectrum, and of what follows from its inverse.

Residuals are (band, window, *lattice) arrays with NaN in gaps, and spectra are
(band, band, *frequencies) in FFT order. A single field has one band.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import DataError
from xrlattice.core.threads import workers
from xrlattice.core.types import Array
from xrlattice.models.families.density import Spectrum
from xrlattice.single.spectra.periodic_fill import PeriodicFill, on_fft_grid, padded_shape
from xrlattice.single.spectra.periodogram import (
    Taper,
    lagged_sums,
    pair_counts,
    taper_weights,
    tapered,
)
from xrlattice.single.spectra.smoothing import Smoother, choose_smoother

# This share of each side is enough to join opposite edges smoothly, at little cost.
_PADDING = 0.125
# Each draw costs a solve, and three leave a third of the data's own noise.
_REFERENCE_DRAWS = 3
# Each pass also adds noise, which soon outweighs what it corrects.
_MAX_PASSES = 4
# Passes go on until this share of the model's error is left at lag 1.
_LEFT_OVER = 0.04
# A correction counts if its variance is this many times that of noise.
_SIGNIFICANT = 2.0


@dataclasses.dataclass(frozen=True)
class Smoothing:
    """The user's choices of window, widths and taper for a spectral estimate.

    If `widths` is None, they are chosen from the data.
    """

    window: str = "daniell"
    widths: tuple[int, ...] | None = None
    taper: Taper = None

    def smoother(self, shape: tuple[int, ...], power: Array, expected: Array) -> Smoother:
        if self.widths is None:
            return choose_smoother(self.window, shape, power, expected)
        return Smoother(self.window, self.widths, shape, power.shape[1:])


def _diagonal(matrix: Array) -> Array:
    return np.einsum("ii...->i...", matrix).real


def _outer(bands: Array) -> Array:
    return bands[:, None] * bands[None]


def _waves(fields: Array, ndim: int) -> Array:
    return scipy.fft.fftn(fields, axes=range(-ndim, 0), norm="ortho", workers=workers())


def _cross_power(waves: Array) -> Array:
    power = np.einsum("iw...,jw...->ij...", waves, waves.conj()) / waves.shape[1]
    return power.real if len(waves) == 1 else power


@dataclasses.dataclass(frozen=True)
class SpectralEstimate:
    """A spectrum, as the product of `ratio` and the fitted `pilots` that prewhitened each band.

    Without pilots it is the papers' plain smoothed periodogram.
    """

    residuals: Array
    wraps: tuple[bool, ...]
    smoother: Smoother
    taper: Taper
    ratio: Array
    pilots: Sequence[Spectrum] = ()
    passes: int = 1

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.ratio.shape[2:]

    def on_grid(self, sizes: Sequence[int]) -> Array:
        """Interpolate the spectrum to the frequencies of an FFT of `sizes`."""
        values = self.ratio
        for axis, (old_size, new_size) in enumerate(zip(self.sizes, sizes, strict=True), 2):
            if old_size != new_size:
                low, share = np.divmod(np.arange(new_size) * old_size, new_size)
                share = (share / new_size).reshape(-1, *[1] * (values.ndim - axis - 1))
                values = (
                    values.take(low, axis) * (1 - share)
                    + values.take((low + 1) % old_size, axis) * share
                )
        if not self.pilots:
            return values
        return values * _outer(np.sqrt([on_fft_grid(pilot, sizes) for pilot in self.pilots]))

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        """The spectrum's diagonal, and the rest as coherence matrices along the last two axes."""
        spectrum = self.on_grid(self.sizes)
        diagonal = _diagonal(spectrum)
        if not diagonal.min() > 0:
            raise DataError(
                f"The spectrum smoothed by the {self.smoother.window!r} window is not positive at "
                "every frequency, so it has no inverse. Use 'daniell' or 'parzen', and smooth more."
            )
        coherence = np.moveaxis(spectrum / _outer(np.sqrt(diagonal)), (0, 1), (-2, -1))
        if len(spectrum) > 1 and not np.linalg.eigvalsh(coherence).min() > 1e-10:
            raise DataError(
                f"The joint spectrum of the {len(spectrum)} bands is singular: a band is a "
                "combination of the others, or the window is too narrow. Drop it, or smooth more."
            )
        return diagonal, coherence

    @property
    def _samples(self) -> float:
        """The effective number of independent periodograms behind each value of the spectrum."""
        weights = (
            np.isfinite(self.residuals[0])
            * taper_weights(self.taper, self.residuals.shape[2:]) ** 2
        )
        cells = weights.sum() ** 2 / np.vdot(weights, weights)
        return max(self.smoother.frequencies * cells / weights[0].size, len(self.ratio) + 1.0)

    @cached_property
    def _inverse(self) -> Array:
        diagonal, coherence = self._matrices
        inverse = np.linalg.inv(coherence) if len(diagonal) > 1 else coherence
        inverse = np.moveaxis(inverse, (-2, -1), (0, 1)) / _outer(np.sqrt(diagonal))
        # The inverse of a mean of ν Wishart matrices is too large by ν / (ν − bands).
        return inverse * (1 - len(diagonal) / self._samples) if self.pilots else inverse

    def _mean(self, values: Array) -> Array:
        return values.mean(axis=tuple(range(-len(self.sizes), 0))).real

    @property
    def interpolation_covariance(self) -> Array:
        """The covariance matrix of the bands at one cell, given all the other cells."""
        mean = self._mean(self._inverse)
        scale = _outer(np.sqrt(np.diag(mean)))
        return np.linalg.inv(mean / scale) / scale

    @property
    def sample_covariance(self) -> Array:
        columns = self.residuals[:, np.isfinite(self.residuals[0])]
        return columns @ columns.T / columns.shape[1]

    @property
    def log_prediction_determinant(self) -> float:
        """The log-determinant of the covariance of a series' one-step prediction errors.

        It comes from Kolmogorov's formula.
        """
        diagonal, coherence = self._matrices
        mean = np.log(diagonal).sum(axis=0).mean() + np.linalg.slogdet(coherence)[1].mean()
        bias = scipy.special.digamma(self._samples - np.arange(len(diagonal))) - math.log(
            self._samples
        )
        return float(mean - bias.sum() * bool(self.pilots))

    def _at_lags(self, spectra: Array, lags: Sequence[Array]) -> Array:
        table = scipy.fft.ifftn(spectra, axes=range(-len(lags), 0), workers=workers()).real
        return table[..., *np.ix_(*(axis % n for axis, n in zip(lags, self.sizes, strict=True)))]

    def inverse_correlation(self, lags: Sequence[Array]) -> tuple[Array, Array]:
        """Return the inverse correlations and their standard errors, each as (band, band, *lags).

        Both are NaN at lags that the grid lacks.
        """
        expand = (..., *[None] * len(lags))
        density = self._inverse / _outer(np.sqrt(self._mean(_diagonal(self._inverse))))[expand]
        rho, diagonal = self._at_lags(density, lags), _diagonal(density)
        # Bartlett's formula, which holds for inverse correlations too, as integrals over frequency.
        squares = self._mean(diagonal**2)
        constant = self._mean(np.abs(density) ** 2) + (squares[:, None] + squares) / 2
        variance = (
            self._mean(_outer(diagonal))[expand]
            + self._at_lags(density**2, [2 * axis for axis in lags])
            + rho**2 * constant[expand]
            - 2 * rho * self._at_lags(density * (diagonal[:, None] + diagonal[None]), lags)
        )
        shown = np.ones((), bool)
        for axis, size in zip(np.ix_(*lags), self.sizes, strict=True):
            shown = shown & (2 * np.abs(axis) <= size)
        errors = np.sqrt(np.where(variance > 1e-10, variance, 0) * self._noise_per_lag(lags))
        shown = shown & np.isfinite(errors)
        return np.where(shown, rho, np.nan), np.where(shown, errors, np.nan)

    def _noise_per_lag(self, lags: Sequence[Array]) -> Array:
        """Return the factor by which Bartlett's formula is scaled to a variance at each lag.

        It is 1 / N for an unsmoothed complete torus. Gaps and tapers raise it, and smoothing lowers
        it.
        """
        observed = np.isfinite(self.residuals[0])
        weights = observed * taper_weights(self.taper, observed.shape[1:])
        first, second = (lagged_sums(w, lags, self.wraps) for w in (weights, weights**2))
        first = np.where(np.isnan(pair_counts(observed, lags, self.wraps)), np.nan, first)
        kept = self.smoother.lag_weights(lags) * first / np.vdot(weights, weights)
        gain = 1 - (1 - kept) ** self.passes
        if self.pilots and not all(pilot.nugget for pilot in self.pilots):
            # The pilot was fitted to the same data, and brings its own noise at short lags.
            short = functools.reduce(np.logical_and, [np.abs(axis) <= 2 for axis in np.ix_(*lags)])
            gain = np.where(short, 1, gain)
        return (gain**2 + 0.5 / self._samples) * np.abs(second) / first**2

    def filtered_correlation(self, gains: Array, lags: Sequence[Array]) -> Array:
        """Return the correlations implied by the first band's spectrum times `gains`."""
        spectrum = self.on_grid(self.sizes)[0, 0].real * gains
        return self._at_lags(spectrum, lags) / spectrum.mean()


def needs_pilot(residuals: Array, wraps: Sequence[bool]) -> bool:
    """Return whether there are edges or gaps for a pilot to correct for."""
    return not all(wraps) or bool(np.isnan(residuals).any())


def plain_estimate(residuals: Array, smoothing: Smoothing) -> SpectralEstimate:
    """Estimate the spectrum by smoothing the circular periodogram."""
    shape = residuals.shape[2:]
    fields, weights = zip(*(tapered(band, smoothing.taper) for band in residuals), strict=True)
    power = _cross_power(_waves(np.array(fields), len(shape))) * (residuals[0].size / weights[0])
    smoother = smoothing.smoother(shape, _diagonal(power), np.ones(power.shape[1:]))
    return SpectralEstimate(
        residuals, (True,) * len(shape), smoother, smoothing.taper, smoother(power)
    )


def _passes(observed: Array) -> int:
    """Return how many passes a mask needs to leave little of the pilot's error.

    A pass corrects the pilot by the share of neighbouring pairs that are observed.
    """
    pairs = min(
        np.count_nonzero(np.roll(observed, 1, axis) & observed) for axis in range(1, observed.ndim)
    ) / np.count_nonzero(observed)
    return next((k for k in range(1, _MAX_PASSES) if (1 - pairs) ** k <= _LEFT_OVER), _MAX_PASSES)


def prewhitened_estimate(
    residuals: Array, wraps: tuple[bool, ...], pilots: Sequence[Spectrum], smoothing: Smoothing
) -> SpectralEstimate:
    """Estimate the spectrum as the pilot times the smoothed ratio of two periodograms.

    Both are of kriged periodic fields. One is of the data, the other of draws from the pilot seen
    through the same mask, so what the edges and gaps do to the first they also do to the second.
    Each pass is the next one's pilot.
    """
    shape, windows = residuals.shape[2:], residuals.shape[1]
    sizes = padded_shape(shape, wraps, _PADDING)
    taper = taper_weights(smoothing.taper, shape)
    if taper.ndim:
        taper = np.pad(taper, [(0, size - n) for size, n in zip(sizes, shape, strict=True)])
    first = current = np.array([on_fft_grid(pilot, sizes) for pilot in pilots])
    passes, smoother = _passes(np.isfinite(residuals[0])), None
    draws = -(-_REFERENCE_DRAWS // windows)
    for done in range(1, passes + 1):
        waves = np.empty((len(pilots), windows, *sizes), complex)
        expected = np.zeros(current.shape)
        for band, window in np.ndindex(len(pilots), windows):
            filler = PeriodicFill(residuals[band, window], current[band], window)
            waves[band, window] = _waves(filler.data() * taper, len(shape))
            for _ in range(draws):
                expected[band] += np.abs(_waves(filler.reference() * taper, len(shape))) ** 2
        power = _cross_power(waves / np.sqrt(current)[:, None])
        expected /= current * draws * windows
        smoother = smoother or smoothing.smoother(shape, _diagonal(power), expected)
        ratio = smoother(power) / _outer(np.sqrt(np.maximum(smoother(expected), 1e-6)))
        # Tukey's window has negative lobes, which can dip below zero beside a sharp peak.
        diagonal = np.einsum("ii...->i...", ratio)
        diagonal[...] = np.maximum(diagonal.real, 1e-4 * np.abs(np.median(diagonal.real)))
        total, current = ratio * _outer(np.sqrt(current / first)), current * diagonal.real
        # Another pass would only add noise, unless this one found more than noise.
        noise = (
            (1 + 1 / (draws * windows))
            * residuals[0, 0].size
            / (smoother.frequencies * np.isfinite(residuals[0]).sum())
        )
        if len(pilots) == 1 and np.var(np.log(diagonal.real)) < _SIGNIFICANT * noise:
            passes = done
            break
    assert smoother is not None
    return SpectralEstimate(residuals, wraps, smoother, smoothing.taper, total, pilots, passes)
