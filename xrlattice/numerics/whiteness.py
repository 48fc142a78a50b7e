"""A test of whether a model leaves any correlation in the data."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.families.base import Array, Density, Spectrum
from xrlattice.numerics import panels
from xrlattice.numerics.completion import Completion, fft_axes, on_fft_grid, padded_shape
from xrlattice.numerics.gram import scaled_eigh
from xrlattice.numerics.neighbours import nearest_offsets
from xrlattice.numerics.spectral import needs_guide

_PADDING = 0.3
_LAGS = 24
# Joining opposite edges across the padding distorts the longest waves, so they are left out.
_LONGEST_WAVES = 3


def whiteness_p_value(
    residuals: Array, wraps: Sequence[bool], density: Spectrum, *, fitted: bool
) -> float:
    """The score test for extra terms cos(u·λ) in log f, at the nearest lags u.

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
            Completion(window, spectrum, key).conditional_draw()
            if needs_guide(window, wraps)
            else window
        )
        ratio += np.abs(scipy.fft.fftn(field, norm="ortho")) ** 2 / spectrum
    steps = np.ix_(*(np.fft.fftfreq(size, 1 / size) for size in sizes))
    used = sum(step**2 for step in steps) > (0 if all(wraps) else _LONGEST_WAVES**2)
    ratio = ratio[used] / ratio[used].mean() - 1

    bounds = tuple((-((n - 1) // 2), (n - 1) // 2) for n in shape)
    offsets = nearest_offsets(bounds, 2 * min(_LAGS, max(math.prod(shape) // 20, 2)))
    lags = [lag for lag in offsets if tuple(lag) > tuple(-lag)]
    own = (
        panels.evaluate(density, axes, density.log_jacobian)[:, used]
        if fitted and isinstance(density, Density)
        else np.ones((1, len(ratio)))
    )
    columns = np.vstack(
        [
            own,
            *(
                np.cos(sum(u * axis for u, axis in zip(lag, np.ix_(*axes), strict=True)))[used]
                for lag in lags
            ),
        ]
    )
    gram, scores = columns @ columns.T, columns @ ratio
    (whole, whole_rank), (absorbed, own_rank) = (
        _projection(gram[:k, :k], scores[:k]) for k in (len(gram), len(own))
    )
    if whole_rank <= own_rank:
        return math.nan
    # Each frequency stands twice, as ±λ, and its ratio has a variance of 1 / windows.
    return float(
        scipy.special.chdtrc(whole_rank - own_rank, max(whole - absorbed, 0) * len(residuals) / 2)
    )


def _projection(gram: Array, scores: Array) -> tuple[float, int]:
    """The squared length of a vector's projection on some columns, and their rank."""
    scale, eigenvalues, vectors = scaled_eigh(gram)
    keep = eigenvalues > 1e-11 * eigenvalues[-1]
    squares = ((scores / scale) @ vectors[:, keep]) ** 2 / eigenvalues[keep]
    return float(squares.sum()), len(squares)
