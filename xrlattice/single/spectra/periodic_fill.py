"""Complete a gappy window to a periodic field, so that its FFT has no edges and no mask in it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.types import Array, Axes
from xrlattice.models.covariance import quadrature
from xrlattice.models.families.density import Spectrum
from xrlattice.models.observations.mean import CONSTANT_MEAN
from xrlattice.single.kriging.field_model import FieldModel
from xrlattice.single.kriging.solver import Accuracy, Kriging

# At least so many cells are added, so that the edges of a small window can still be joined.
_MIN_PADDING = 12


def padded_shape(shape: Sequence[int], wraps: Sequence[bool], share: float) -> tuple[int, ...]:
    return tuple(
        n if wrap else scipy.fft.next_fast_len(n + max(round(share * n), _MIN_PADDING))
        for n, wrap in zip(shape, wraps, strict=True)
    )


def fft_axes(sizes: Sequence[int]) -> list[Array]:
    return [2 * np.pi * np.fft.fftfreq(size) for size in sizes]


def on_fft_grid(spectrum: Spectrum, sizes: Sequence[int]) -> Array:
    """Evaluate a spectrum at an FFT's frequencies, with zeros and pole made positive and finite."""
    values = quadrature.evaluate(spectrum, fft_axes(sizes))
    if spectrum.intrinsic:
        values.flat[0] = values.max()
    return np.maximum(values, 1e-13 * values.max())


class _Tabulated(Spectrum):
    def __init__(self, values: Array) -> None:
        self._values, self.ndim = values, values.ndim

    def __call__(self, axes: Axes) -> Array:
        pairs = zip(axes, self._values.shape, strict=True)
        return self._values[
            np.ix_(*(np.round(axis * n / (2 * np.pi)).astype(int) % n for axis, n in pairs))
        ]


class PeriodicFill:
    """`PeriodicFill` kriges the torus of a tabulated `spectrum` from a window in its corner."""

    def __init__(self, residuals: Array, spectrum: Array, key: int) -> None:
        self.spectrum = spectrum
        padding = [(0, size - n) for size, n in zip(spectrum.shape, residuals.shape, strict=True)]
        values = np.pad(residuals, padding, constant_values=np.nan)
        model = FieldModel.of(_Tabulated(spectrum), CONSTANT_MEAN)
        self._system = Kriging(values, [], model, spectrum.shape, Accuracy(misfit=0.02))
        # The data's ups and downs seed the noise. It is then deterministic, whatever the units, yet
        # not the same in every raster.
        steps = np.diff(residuals[np.isfinite(residuals)][:129])
        rises = steps > 1e-3 * np.abs(steps).max(initial=0)
        self._random = np.random.default_rng([key, *np.packbits(rises).tolist()])

    def _kriged(self, field: Array) -> Array:
        system = self._system
        kriged = field if system.observed.all() else system.solve(field).prediction
        return kriged - kriged.mean()

    def data(self) -> Array:
        """Return the conditional mean of the field given the data, centred on zero."""
        return self._kriged(self._system.values)

    def _draw(self, *, exact_amplitudes: bool) -> Array:
        waves = scipy.fft.fftn(self._random.standard_normal(self.spectrum.shape), norm="ortho")
        waves.flat[0] = 0
        if exact_amplitudes:
            waves /= np.abs(waves) + 1e-300
        return scipy.fft.ifftn(waves * np.sqrt(self.spectrum), norm="ortho").real

    def reference(self) -> Array:
        """Return what `data` would give for a field whose periodogram is exactly the spectrum."""
        return self._kriged(self._draw(exact_amplitudes=True))

    def conditional_draw(self) -> Array:
        draw = self._draw(exact_amplitudes=False)
        return draw + self._kriged(self._system.values - draw)
