"""`periodogram`, `spectrum` and `correlation`: the data before any model is trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array, Index
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.options import Covariates, Sizes
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import Raster, read_raster
from xrlattice.pipeline.fit.slices import per_slice
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.single.spectra.periodogram import (
    Taper,
    centred_periodogram,
    least_squares_residuals,
    sample_correlation,
)
from xrlattice.single.spectra.prewhitening import spectral_estimate
from xrlattice.tiling.subsample import MAX_FIT_CELLS, MAX_TRANSFORM_CELLS, TRANSFORM_TILES


def _on_frequencies(raster: Raster, values: Array, name: str, long_name: str) -> xr.DataArray:
    grid = raster.grid
    units = [
        axis.units or ("coordinate unit" if axis.labelled or size != 1 else "cell")
        for axis, size in zip(grid.axes, grid.cell_size, strict=True)
    ]
    coords = label.frequency_coords(grid.names, values.shape[-len(units) :], grid.cell_size, units)
    power = label.squared(label.units_of(raster.source))
    attrs = label.described(long_name, power and f"{power} per unit of frequency")
    return label.in_source_order(
        raster, label.on_stack(raster, {name: (tuple(coords), values, attrs)}, coords), "freq"
    )[name]


def periodogram(
    data: xr.DataArray,
    *,
    taper: Taper = None,
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Return the periodogram, with the mean removed by least squares and gaps set to it.

    It is not corrected for edges or gaps, whose leakage can swamp it; `spectrum` is.

    Parameters
    ----------
    data : DataArray
    taper : str or tuple, optional
        A window of `scipy.signal.get_window`, such as ``"hann"``. Its power is corrected for.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    DataArray
        Over dims ``freq_<dim>``, in cycles per coordinate unit. It integrates to the variance.

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.Noise()).simulate((16, 16), seed=0)
    >>> bool(abs(field.lattice.periodogram().mean() - field.var()) < 1e-12)
    True
    """
    stack = RasterStack.of(read_raster(data, dims, boundary), trend, covariates)
    volume = math.prod(stack.raster.grid.cell_size)

    def compute(index: Index) -> list[Array]:
        residuals = least_squares_residuals(stack.transformable(index), stack.spec.mean)
        return [centred_periodogram(residuals, taper, volume), observed_share(residuals)]

    raster = stack.raster
    size = raster.n_cells if raster.n_cells <= MAX_TRANSFORM_CELLS else TRANSFORM_TILES[0]
    values, shares = per_slice(raster, compute, progress, "periodogram", size)
    return with_share(_on_frequencies(raster, values, "periodogram", "periodogram"), shares)


def observed_share(residuals: Array) -> Array:
    return np.array(1 - np.count_nonzero(np.isnan(residuals)) / residuals.size)


def with_share(result: Any, shares: Array) -> Any:
    """Record how much of the cells behind a result were observed, as a mean over its slices."""
    result.attrs["observed_share"] = float(np.nanmean(shares))
    return result


def with_smoothing(raster: Raster, result: Any, window: str, widths: Array) -> Any:
    """Record the window, and the widths: as an attribute, or as a coordinate if slices differ."""
    result.attrs["window"] = window
    rows = widths.reshape(-1, widths.shape[-1])
    distinct = np.unique(rows[np.isfinite(rows[:, 0])], axis=0).astype(int)
    if len(distinct) == 1:
        result.attrs["width"] = int(distinct[0, 0]) if np.ptp(distinct) == 0 else distinct[0]
        return result
    varying = [dim for dim, size in zip(raster.stack_dims, widths.shape, strict=False) if size > 1]
    return result.assign_coords(width=(varying, widths[..., 0].squeeze()))


def radial_mean(spectrum: xr.DataArray, dims: Sequence[str]) -> xr.DataArray:
    """Return the mean over rings of frequency, out to the highest that every dim reaches."""
    axes = [spectrum[dim].values for dim in dims]
    radius = np.sqrt(sum(axis**2 for axis in np.ix_(*axes))).ravel()
    spacings = [spectrum[dim].attrs["spacing"] for dim in dims]
    top = min(np.abs(axis).max() for axis in axes if len(axis) > 1)
    step = max(min(max(spacings), top / 16), min(spacings))
    ring = np.round(radius / step).astype(int)
    inside = np.flatnonzero((radius > 0) & (radius <= top * (1 + 1e-9)))
    inside = inside[np.argsort(ring[inside], kind="stable")]
    _, starts, counts = np.unique(ring[inside], return_index=True, return_counts=True)

    def mean(values: Array) -> Array:
        flat = values.reshape(*values.shape[: values.ndim - len(dims)], -1)
        return np.add.reduceat(flat[..., inside], starts, axis=-1) / counts

    result = xr.apply_ufunc(
        mean, spectrum, input_core_dims=[dims], output_core_dims=[["freq_r"]], keep_attrs=True
    )
    centres = np.add.reduceat(radius[inside], starts) / counts
    return result.assign_coords(
        freq_r=(
            "freq_r",
            centres,
            label.described("radial frequency", spectrum[dims[0]].attrs["units"]),
        ),
        count=("freq_r", counts, label.described("number of frequencies in the ring")),
    )


def spectrum(
    data: xr.DataArray,
    *,
    window: str = "daniell",
    width: Sizes | None = None,
    radial: bool = False,
    taper: Taper = None,
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Return the smoothed spectrum, corrected for the raster's edges and gaps.

    Parameters
    ----------
    data : DataArray
    window : {"daniell", "tukey", "parzen", "bartlett", "bartlett-priestley"}
    width : int, or one per dim, optional
        For Daniell's window the number of Fourier frequencies; for the others the truncation lag
        M. By default it is chosen by cross-validation. The attribute `width` records it.
    radial : bool
        Average over rings of frequency. The result has the dim `freq_r`, with a `count` per ring.
    taper : str or tuple, optional
        As for `periodogram`. The correction needs none.
    dims, trend, covariates, boundary, progress
        As for `fit`. With ``boundary="torus"`` a complete raster gets the plain smoothed
        periodogram.

    Returns
    -------
    DataArray
        Over dims ``freq_<dim>``, in cycles per coordinate unit.

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.Noise(), scale=4).simulate((64, 64), seed=0)
    >>> round(field.lattice.spectrum(width=15).mean().item())
    4
    """
    stack = RasterStack.of(read_raster(data, dims, boundary), trend, covariates)
    raster = stack.raster
    smoothing = options.smoothing(raster.grid, window, width, taper)

    def compute(index: Index) -> list[Array]:
        estimate = spectral_estimate([stack.problem(index)], smoothing)
        values = estimate.on_grid(estimate.residuals.shape[2:])[0, 0].real
        return [
            np.fft.fftshift(values) * math.prod(raster.grid.cell_size),
            np.array(estimate.smoother.widths),
            observed_share(estimate.residuals),
        ]

    values, widths, shares = per_slice(
        raster, compute, progress, "spectrum", min(raster.n_cells, MAX_FIT_CELLS)
    )
    result = with_smoothing(
        raster,
        with_share(_on_frequencies(raster, values, "spectrum", "spectral density"), shares),
        window,
        widths,
    )
    return radial_mean(result, [f"freq_{name}" for name in raster.grid.names]) if radial else result


def correlation(
    data: xr.DataArray,
    max_lag: Sizes = 4,
    *,
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Return the sample correlations, with the divisor N and corrected for pairs lost to gaps.

    Parameters
    ----------
    data : DataArray
    max_lag : int, or one per dim
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    DataArray
        Over dims ``lag_<dim>``. It is NaN at a lag with no observed pair.

    Examples
    --------
    >>> import xrlattice as xl
    >>> series = xl.Model(xl.CAR(1), alpha={(1,): 0.4}).simulate(20_000, seed=0)
    >>> series.lattice.correlation(1).values.round(1)
    array([0.5, 1. , 0.5])
    """
    stack = RasterStack.of(read_raster(data, dims, boundary), trend, covariates)
    raster = stack.raster
    lags = options.lag_axes(max_lag, raster.grid.dims)

    def compute(index: Index) -> list[Array]:
        part = stack.transformable(index)
        residuals = least_squares_residuals(part, stack.spec.mean)
        return [sample_correlation(residuals, lags, part.wraps), observed_share(residuals)]

    values, shares = per_slice(raster, compute, progress, "correlation", math.prod(map(len, lags)))
    variables = {"correlation": ((), values, label.described("sample correlation"))}
    return with_share(label.on_lags(raster, lags, variables)["correlation"], shares)
