"""Periodograms and sample correlations of residuals.

Residuals come as (window, *lattice) arrays with NaN in gaps. Windows are averaged.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from xrlattice.core.threads import spans, thread_map, workers
from xrlattice.core.types import Array
from xrlattice.models.observations.mean import MeanModel, Scaling
from xrlattice.models.observations.requirements import (
    observed_columns,
    require_cells,
    require_variation,
)
from xrlattice.models.observations.windows import Windows

Taper = str | tuple[Any, ...] | None


def least_squares_residuals(part: Windows, mean: MeanModel) -> Array:
    """Return the values less their mean by ordinary least squares, which needs no model."""
    values = part.values
    total = values.sum()
    complete = bool(np.isfinite(total))
    require_cells(values.size if complete else int(np.isfinite(values).sum()))
    columns = observed_columns(values, part.regressors, mean)
    require_variation(columns, mean)
    scaling = Scaling.of(columns, mean.shift_invariant)
    if not part.regressors:
        return (
            values
            - (total / values.size if complete else np.nanmean(values)) * mean.shift_invariant
        )
    scaled = [scaling.apply(k, column) for k, column in enumerate(columns)]
    slopes = np.linalg.lstsq(
        np.stack(scaled[1:] + [np.ones(len(scaled[0]))] * mean.shift_invariant, 1), scaled[0]
    )[0]
    fitted = sum(slopes[k] * scaling.apply(k + 1, r) for k, r in enumerate(part.regressors))
    return (
        values
        - scaling.centres[0]
        - scaling.scales[0] * (fitted + slopes[-1] * mean.shift_invariant)
    )


def taper_weights(taper: Taper, shape: Sequence[int]) -> Array:
    """Return the product of a scipy window along each dim, or 1 if there is no taper."""
    if taper is None:
        return np.ones(())
    try:
        # The two end points are dropped, so that no cell is lost and flipping changes nothing.
        windows = [scipy.signal.get_window(taper, n + 2, fftbins=False)[1:-1] for n in shape]
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"taper={taper!r} is not a window that scipy.signal.get_window knows. "
            "Use a name such as 'hann', or a tuple such as ('tukey', 0.2)."
        ) from error
    return functools.reduce(np.multiply.outer, windows)


def tapered(residuals: Array, taper: Taper) -> tuple[Array, float]:
    """Return the tapered residuals with 0 in gaps, and the sum of the observed squared weights."""
    weights, missing = taper_weights(taper, residuals.shape[1:]), np.isnan(residuals)
    if taper is None and not missing.any():
        return residuals, float(residuals.size)
    weights = np.where(missing, 0, weights)
    return np.where(missing, 0, residuals * weights), float(np.vdot(weights, weights))


def centred_periodogram(residuals: Array, taper: Taper, factor: float) -> Array:
    """Return `factor` times the periodogram at all frequencies, in the order of `fftshift`."""
    fields, power = tapered(residuals, taper)
    shape = fields.shape[1:]
    waves = scipy.fft.rfftn(fields, axes=range(1, fields.ndim), workers=workers())
    out = np.empty(shape)
    # Each frequency's place after the shift, and that of its negative.
    places = [
        [(sign * np.arange(m) + n // 2) % n for m, n in zip(waves.shape[1:], shape, strict=True)]
        for sign in (1, -1)
    ]

    def fill(span: tuple[int, int]) -> None:
        block = waves[:, slice(*span)]
        values = (block.real**2 + block.imag**2).sum(axis=0)
        values *= factor / power
        for first, *rest in places:
            for pieces in itertools.product(*map(_runs, [first[slice(*span)], *rest])):
                source, target = zip(*pieces, strict=True)
                out[target] = values[source]

    rows = waves.shape[1]
    thread_map(fill, spans(rows, max(rows * 100_000 // waves.size, 1)))
    return out


def _runs(places: Array) -> list[tuple[slice, slice]]:
    """Split indices that rise or fall by one, except where they wrap, into runs.

    Each run is a (source, target) pair of slices: its positions in `places`, and its indices.
    """
    cuts = [0, *(np.flatnonzero(np.abs(np.diff(places)) != 1) + 1), len(places)]
    runs = []
    for start, stop in itertools.pairwise(cuts):
        step = 1 if places[stop - 1] >= places[start] else -1
        end = places[stop - 1] + step
        runs.append((slice(start, stop), slice(places[start], end if end >= 0 else None, step)))
    return runs


def lagged_sums(fields: Array, lags: Sequence[Array], wraps: Sequence[bool]) -> Array:
    """Return Σ x(t) x(t + u) over all windows, on the tensor grid of `lags`."""
    shape = fields.shape[1:]
    sizes = [
        n if wrap else scipy.fft.next_fast_len(n + min(int(np.abs(axis).max()), n), real=True)
        for n, axis, wrap in zip(shape, lags, wraps, strict=True)
    ]
    waves = scipy.fft.rfftn(fields, sizes, range(1, fields.ndim), workers=workers())
    sums = scipy.fft.irfftn((waves.real**2 + waves.imag**2).sum(axis=0), sizes, workers=workers())
    out = sums[np.ix_(*(axis % size for axis, size in zip(lags, sizes, strict=True)))]
    for axis, n, wrap in zip(np.ix_(*lags), shape, wraps, strict=True):
        out = out * (wrap | (np.abs(axis) < n))
    return out


def pair_counts(observed: Array, lags: Sequence[Array], wraps: Sequence[bool]) -> Array:
    """Count the observed pairs at each lag. A lag that has none gets NaN."""
    pairs = np.round(lagged_sums(observed.astype(float), lags, wraps))
    return np.where(pairs > 0, pairs, np.nan)


def sample_correlation(residuals: Array, lags: Sequence[Array], wraps: Sequence[bool]) -> Array:
    """Return the sample correlations on the tensor grid of `lags`.

    On a complete grid the divisor is the usual one, the number of all cells. Where there are gaps,
    each lag's sum is scaled up for its missing pairs.
    """
    fields, count = tapered(residuals, None)
    possible = np.ones(())
    for axis, n, wrap in zip(np.ix_(*lags), residuals.shape[1:], wraps, strict=True):
        possible = possible * (1 - np.abs(axis) / n * (not wrap))
    means = lagged_sums(fields, lags, wraps) / pair_counts(np.isfinite(residuals), lags, wraps)
    return np.clip(means * possible * count / np.vdot(fields, fields), -1, 1)
