"""Spectral windows, and the choice of their width."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array

_LAG_WINDOWS = {
    "tukey": lambda x: (1 + np.cos(np.pi * x)) / 2,
    "parzen": lambda x: np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3),
    "bartlett": lambda x: 1 - x,
}
WINDOWS = ("daniell", *_LAG_WINDOWS, "bartlett-priestley")

# With fewer frequencies for each band, the reciprocal of the smoothed spectrum is too noisy to use.
_MIN_FREQUENCIES = 24
# A window that keeps less than this of lag 2 would hide what the model got wrong.
_KEPT_AT_LAG_2 = 0.88
# Longer windows are cheaper by FFT, and smooth too much for its rounding to show.
_DIRECT_TAPS = 65


def _kernel(window: str, width: int, cells: int, size: int) -> Array:
    """Return a window's weights on the `size` frequencies of an FFT.

    The raster has so many `cells` along this dim. The weights sum to 1.
    """
    steps = np.abs(np.fft.fftfreq(size, 1 / size))
    if window in _LAG_WINDOWS:
        kernel = np.fft.fft(_LAG_WINDOWS[window](np.minimum(steps / width, 1))).real
    elif window == "daniell":
        kernel = np.clip(width * size / cells / 2 + 0.5 - steps, 0, 1)
    else:
        kernel = np.maximum(1 - (2 * width * steps / size) ** 2, 0)
    return kernel / kernel.sum()


@dataclasses.dataclass(frozen=True)
class Smoother:
    """A window on the frequency grid of `sizes`, for a raster of `shape`."""

    window: str
    widths: tuple[int, ...]
    shape: tuple[int, ...]
    sizes: tuple[int, ...]

    @cached_property
    def kernels(self) -> list[Array]:
        return [
            _kernel(self.window, *along_dim)
            for along_dim in zip(self.widths, self.shape, self.sizes, strict=True)
        ]

    @property
    def frequencies(self) -> float:
        """The effective number of the raster's Fourier frequencies that the window averages."""
        per_dim = zip(self.kernels, self.shape, self.sizes, strict=True)
        return math.prod(max(n / size / float(kernel @ kernel), 1) for kernel, n, size in per_dim)

    def lag_weights(self, lags: Sequence[Array]) -> Array:
        """Return the factor by which smoothing scales the covariance, on the grid of `lags`."""
        per_dim = zip(self.kernels, lags, strict=True)
        return functools.reduce(
            np.multiply.outer, [np.fft.fft(k).real[u % len(k)] for k, u in per_dim]
        )

    def __call__(self, values: Array) -> Array:
        """Smooth over the trailing axes."""
        return convolve(values, self.kernels)


def convolve(values: Array, kernels: Sequence[Array]) -> Array:
    """Convolve each trailing axis circularly with its even kernel."""
    for axis, kernel in enumerate(kernels, values.ndim - len(kernels)):
        taps = np.count_nonzero(kernel)
        if taps <= _DIRECT_TAPS and taps % 2:
            # Direct sums stay accurate where the spectrum is tiny beside its peak.
            values = scipy.ndimage.correlate1d(
                values, np.roll(kernel, taps // 2)[:taps], axis, mode="wrap"
            )
        else:
            gains = np.fft.fft(kernel).real.reshape(-1, *[1] * (values.ndim - axis - 1))
            smooth = scipy.fft.ifft(scipy.fft.fft(values, axis=axis) * gains, axis=axis)
            values = smooth if np.iscomplexobj(values) else smooth.real
    return values


def _candidates(
    window: str, shape: tuple[int, ...], sizes: tuple[int, ...], bands: int
) -> list[Smoother]:
    """Return the smoothers to choose among, in order of growing bandwidth.

    They run from the narrowest that averages enough frequencies to the widest that keeps the short
    lags.
    """
    widths = np.unique(
        np.geomspace(1, max(shape), 2 * max(shape).bit_length() + 8).round().astype(int)
    )
    widths = np.unique(widths | 1) if window == "daniell" else widths[::-1]
    smoothers = [Smoother(window, (int(width),) * len(shape), shape, sizes) for width in widths]
    enough = [s for s in smoothers if s.frequencies >= _MIN_FREQUENCIES * bands] or smoothers[-1:]
    lag_2 = [np.array([2 * (n >= max(shape) / 8)]) for n in shape]
    least = _KEPT_AT_LAG_2 ** sum(map(np.count_nonzero, lag_2))
    kept = np.cumprod([s.lag_weights(lag_2).item() >= least for s in enough])
    return enough[: max(kept.sum(), 1)]


def choose_smoother(window: str, shape: tuple[int, ...], power: Array, expected: Array) -> Smoother:
    """Return the smoother that best predicts each frequency of `power` from the others.

    `power` is (band, *frequencies), in proportion to `expected` where the spectrum is flat. The
    frequencies next to each are left out with it, as padding and tapers correlate them.
    """
    candidates = _candidates(window, shape, power.shape[1:], len(power))

    def whittle_loss(smoother: Smoother) -> float:
        near = [
            np.where(np.abs(np.fft.fftfreq(len(k), 1 / len(k))) <= 1, k, 0)
            for k in smoother.kernels
        ]
        total, mass = (smoother(x) - convolve(x, near) for x in (power, expected))
        valid = (total > 0) & (mass > 0)
        if not valid.mean() > 0.999:
            return math.inf
        ratio = total[valid] / mass[valid]
        return float((expected[valid] * np.log(ratio) + power[valid] / ratio).mean())

    return min(reversed(candidates), key=whittle_loss) if len(candidates) > 1 else candidates[0]
