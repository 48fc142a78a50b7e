"""A tile's spectrum, with the long waves of the whole raster where its own data allows.

A tile's fit follows its short waves, which are nearly all of its data. What it implies for long
ones is an extrapolation, and yet those decide the fill of a wide gap.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import UnresolvedSpectrumError
from xrlattice.core.types import Array, Axes
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import semivariogram
from xrlattice.models.families.density import Peak, Spectrum

# The two spectra have equal shares at this frequency in radians a cell: waves of 32 cells.
_SPLICE = 0.2
# Tiles are compared on these octaves, from the shortest waves to those of about two tiles.
_OCTAVES = np.pi / 2.0 ** np.arange(1, 9)
# A window's semivariogram judges the two spectra at these lags, in cells.
_LAGS = np.array([4, 8, 16, 32, 64])
# A tile's own spectrum must match the window better by this much, as a chi-square.
_EVIDENCE = 4.0
# The relative error of a semivariogram is at least this, as ground is not uniform.
_LEAST_ERROR = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Spliced(Spectrum):
    """The `fine` spectrum, which at long waves goes on in the shape of the `broad` one."""

    fine: Spectrum
    broad: Spectrum

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return self.fine.ndim

    @cached_property
    def _factor(self) -> float:
        axes = [_SPLICE * np.array([-1, -0.5, 0.5, 1])] * self.ndim
        return float(np.exp(np.mean(np.log(self.fine(axes) / self.broad(axes)))))

    def __call__(self, axes: Axes) -> Array:
        radii = sum(np.ix_(*(4 * np.sin(axis / 2) ** 2 for axis in axes)))
        broad = self._factor * self.broad(axes)
        return np.asarray(broad * (self.fine(axes) / broad) ** (radii / (radii + _SPLICE**2)))

    def peaks(self) -> list[Peak]:
        return self.fine.peaks() + self.broad.peaks()

    @property
    def nugget(self) -> float:
        return self.fine.nugget


def most_typical(spectra: Sequence[Spectrum]) -> int:
    """Return the index of the spectrum whose shape is nearest to the mean of all their shapes."""
    ndim = spectra[0].ndim
    logs = np.log(
        [
            [spectrum([_OCTAVES] * ndim)[(k,) * ndim] for k in range(len(_OCTAVES))]
            for spectrum in spectra
        ]
    )
    logs -= logs[:, 2:3]
    return int(np.argmin((logs - np.log(np.exp(logs).mean(axis=0))).var(axis=1)))


def _semivariances(spectrum: Spectrum) -> Array:
    """Return a spectrum's semivariogram at `_LAGS` along each dim, as a (dim, lag) array."""
    ndim, lags = spectrum.ndim, np.append(0, _LAGS)
    sampled = quadrature.sample(spectrum, (None,) * ndim, quadrature.rough(ndim))
    gamma = semivariogram(sampled, [lags] * ndim)[0]
    return np.array([np.moveaxis(gamma, k, -1)[(0,) * (ndim - 1)][1:] for k in range(ndim)])


def _observed_semivariances(residuals: Array) -> tuple[Array, Array]:
    """Return the (dim, lag) semivariogram of the residuals, from every fourth cell.

    The second array says about how many independent pairs each value rests on.
    """
    thinned, step = residuals[(slice(None, None, _LAGS[0]),) * residuals.ndim], _LAGS // _LAGS[0]
    sums, counts = np.zeros((2, residuals.ndim, len(_LAGS)))
    for axis, k in np.ndindex(*sums.shape):
        rows = np.moveaxis(thinned, axis, 0)
        squares = (rows[step[k] :] - rows[: -step[k]]) ** 2
        sums[axis, k], counts[axis, k] = np.nansum(squares), np.count_nonzero(~np.isnan(squares))
    return sums / np.maximum(2 * counts, 1), counts / step**residuals.ndim


def leaning_on(broad: Spectrum, local: Spectrum, residuals: Array) -> Spectrum:
    """Return the `local` spectrum, spliced to the long waves of the `broad` one.

    It is returned unchanged if the window's `residuals` from its mean speak for it, or if the
    splice cannot be made or would gain nothing.
    """
    if local.intrinsic or broad.intrinsic or local.has_zeros or broad.has_zeros:
        return local
    spliced, (empirical, pairs) = Spliced(local, broad), _observed_semivariances(residuals)
    weights = (empirical > 0) * pairs / (2 + pairs * _LEAST_ERROR**2)
    try:
        ratios = [
            np.where(empirical > 0, empirical, 1) / _semivariances(s) for s in (local, spliced)
        ]
    except UnresolvedSpectrumError:
        return local
    if np.abs(np.log(ratios[0] / ratios[1])).max() < _LEAST_ERROR:  # there is nothing to gain
        return local
    misfits = []
    for logs in np.log(ratios):  # the scale is free, as predictions do not depend on it
        logs = logs - (weights * logs).sum() / (weights.sum() + 1e-300)
        misfits.append((weights * logs**2).sum())
    return local if misfits[0] < misfits[1] - _EVIDENCE else spliced
