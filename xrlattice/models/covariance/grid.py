"""The covariance between all cells of a grid: a table of every lag, and products by FFT."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.caching import cached_property
from xrlattice.core.geometry import Periods, element_strides
from xrlattice.core.threads import spans, thread_map, workers
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import UNBOUNDED, LagTable, mean_value
from xrlattice.models.families.density import Spectrum

# This bounds the (node × lag) matrix of a long series to some tens of megabytes.
_LAGS_PER_TASK = 1024
_ROUND_REACH = 16


class GridCovariance:
    """The covariance Σ = R(0) − γ between all cells of a grid of this `shape`."""

    def __init__(self, spectrum: Spectrum, shape: Sequence[int], periods: Periods) -> None:
        self.spectrum, self.shape, self.periods = spectrum, tuple(shape), periods
        self.wraps = tuple(period is not None for period in periods)
        self.sampled = quadrature.sample(spectrum, periods, quadrature.precise(len(shape)))

    @cached_property
    def gamma(self) -> Array:
        """The table of γ at lags from 1 − n to n − 1 along each dim."""
        return self._table(self.shape)

    def _table(self, shape: Sequence[int]) -> Array:
        lags = [np.arange(1 - n, n) for n in shape]
        out = np.empty([len(axis) for axis in lags])
        long = int(np.argmax(shape))
        size = shape[long]
        transforms = LagTable(lags).axes

        def fill(span: tuple[int, int]) -> None:
            table = LagTable([*transforms[:long], np.arange(*span), *transforms[long + 1 :]])
            np.moveaxis(out, long, 0)[size - 1 + span[0] : size - 1 + span[1]] = np.moveaxis(
                table(*self.sampled)[0], long, 0
            )

        thread_map(fill, spans(size, size if self.wraps[long] else _LAGS_PER_TASK))
        np.moveaxis(out, long, 0)[: size - 1] = np.moveaxis(np.flip(out), long, 0)[: size - 1]
        return out

    def near(self, reach: Sequence[int]) -> Array:
        """Return γ at lags up to at least ±`reach` along each dim.

        The reach is rounded up, so that the same sizes recur between windows.
        """
        return self._table([int(r) + -int(r) % _ROUND_REACH + 1 for r in reach])

    @cached_property
    def variance(self) -> float:
        """The variance R(0), or for an intrinsic field a stand-in that dwarfs γ."""
        variance = mean_value(self.sampled)
        return UNBOUNDED * variance if self.spectrum.intrinsic else variance

    def gamma_at(self, lags: Sequence[Array]) -> Array:
        """Return γ on a tensor grid of lags.

        A lag that is too long to join two cells is cut to the longest that does.
        """
        lags = [np.clip(u, 1 - n, n - 1).astype(int) for u, n in zip(lags, self.shape, strict=True)]
        if "gamma" not in vars(self):  # the whole table is worth making only for other uses
            return LagTable(lags)(*self.sampled)[0]
        return self.gamma[np.ix_(*(u + n - 1 for u, n in zip(lags, self.shape, strict=True)))]

    def places(self, cells: Array) -> Array:
        """Turn flat cell indices into positions whose differences are offsets in flat `gamma`."""
        return np.stack(np.unravel_index(cells, self.shape), -1) @ element_strides(self.gamma.shape)

    @cached_property
    def _circulant(self) -> tuple[list[int], Array]:
        sizes = [
            n if wrap else scipy.fft.next_fast_len(2 * n - 1, real=True)
            for n, wrap in zip(self.shape, self.wraps, strict=True)
        ]
        return sizes, circulant_spectrum(self.gamma, self.shape, sizes)

    def gamma_times(self, field: Array) -> Array:
        """Return Σ_j γ(i − j) · field[j] at every cell i."""
        sizes, eigenvalues = self._circulant
        return _convolve(field, sizes, eigenvalues)

    def quadratic(self, first: Array, second: Array) -> float:
        """Return firstᵀ Γ second, for fields on any box within the grid."""
        sizes = [scipy.fft.next_fast_len(2 * n - 1, real=True) for n in first.shape]
        eigenvalues = circulant_spectrum(self.gamma, first.shape, sizes)
        return float(np.vdot(first, _convolve(second, sizes, eigenvalues)))

    @staticmethod
    def bytes_per_cell(ndim: int) -> int:
        """Estimate the peak memory of kriging a grid, in bytes for each cell."""
        return 180 + 36 * 2**ndim


def circulant_spectrum(gamma: Array, shape: Sequence[int], sizes: Sequence[int]) -> Array:
    """Return the eigenvalues of γ at the lags of `shape`, wrapped on a torus of `sizes`."""
    embedded = np.zeros(sizes)
    halves = [
        [(slice(n), slice(c, c + n)), (slice(size - n + 1, size), slice(c - n + 1, c))]
        for n, size, c in zip(shape, sizes, (m // 2 for m in gamma.shape), strict=True)
    ]
    for corner in itertools.product(*halves):
        target, source = zip(*corner, strict=True)
        embedded[target] = gamma[source]
    return np.ascontiguousarray(scipy.fft.rfftn(embedded, workers=workers()).real)


def _convolve(field: Array, sizes: Sequence[int], eigenvalues: Array) -> Array:
    # The dims go one at a time, so that the zero padding is not transformed.
    threads = workers()
    waves = scipy.fft.rfft(field, sizes[-1], workers=threads)
    for axis in reversed(range(field.ndim - 1)):
        waves = scipy.fft.fft(waves, sizes[axis], axis, overwrite_x=True, workers=threads)
    waves *= eigenvalues
    for axis in range(field.ndim - 1):
        waves = scipy.fft.ifft(waves, axis=axis, overwrite_x=True, workers=threads)
        waves = waves[(slice(None),) * axis + (slice(field.shape[axis]),)]
    return scipy.fft.irfft(waves, sizes[-1], workers=threads)[..., : field.shape[-1]]
