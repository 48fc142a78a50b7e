"""`inverse_correlation` and `determinism`: how well the other cells predict each one."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.api.spectra import observed_share, with_share, with_smoothing
from xrlattice.core.types import Array, Index
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.options import Covariates, Sizes
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims, lattice_dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import Raster, read_raster
from xrlattice.pipeline.fit.slices import per_slice
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.single.spectra.estimate import Smoothing, SpectralEstimate
from xrlattice.single.spectra.periodogram import Taper
from xrlattice.single.spectra.prewhitening import spectral_estimate

# Each frequency holds a matrix of bands, so memory grows with the square of their number.
MAX_BANDS = 64


@dataclasses.dataclass(frozen=True)
class _VectorField:
    """A `_VectorField` is a raster whose slices along `joint` form one field.

    `outer` is the raster with only the other stack dims.
    """

    stack: RasterStack
    outer: Raster
    joint: Hashable | None

    @classmethod
    def of(
        cls,
        data: xr.DataArray,
        joint: Hashable | None,
        dims: Dims,
        boundary: Boundary,
        trend: str | None,
        covariates: Covariates,
    ) -> _VectorField:
        if joint is None:
            raster = read_raster(data, dims, boundary)
            return cls(RasterStack.of(raster, trend, covariates), raster, None)
        if joint not in data.dims:
            raise ValueError(
                f"joint={joint!r} is not a dim of the data, whose dims are {data.dims}."
            )
        if data.sizes[joint] > MAX_BANDS:
            raise ValueError(
                f"joint={joint!r} has {data.sizes[joint]} bands, and the limit is {MAX_BANDS}. "
                "Select fewer."
            )
        band = data.isel({joint: 0}, drop=True)
        raster = read_raster(data, lattice_dims(band, dims), boundary)
        outer = dataclasses.replace(
            raster, source=band, stack_dims=tuple(d for d in raster.stack_dims if d != joint)
        )
        return cls(RasterStack.of(raster, trend, covariates), outer, joint)

    def estimate(self, index: Index, smoothing: Smoothing) -> SpectralEstimate:
        stack = self.stack
        if self.joint is None:
            return spectral_estimate([stack.problem(index)], smoothing)
        axis = stack.raster.stack_dims.index(self.joint)
        bands = [
            (*index[:axis], band, *index[axis:]) for band in range(stack.raster.stack_shape[axis])
        ]
        return spectral_estimate(stack.joint_problems(bands), smoothing)

    def matrix_coords(self) -> dict[str, Any]:
        if self.joint is None:
            return {}
        labels = self.stack.raster.source[self.joint].values
        return {str(self.joint): labels, f"{self.joint}_other": labels}

    def own_axes(self, matrices: Array) -> Array:
        return matrices[0, 0] if self.joint is None else matrices


def inverse_correlation(
    data: xr.DataArray,
    max_lag: Sizes = 4,
    *,
    joint: Hashable | None = None,
    window: str = "daniell",
    width: Sizes | None = None,
    taper: Taper = None,
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate the correlations of 1 / f from the smoothed spectrum.

    Those of a CAR are −α, and 0 beyond.

    Parameters
    ----------
    data : DataArray
    max_lag : int, or one per dim
    joint : str, optional
        A dim, such as ``"band"``, whose slices form one vector field. The result then has
        matrices over that dim and ``<joint>_other``, for the first at t + u and the other at t.
    window, width, taper
        As for `spectrum`.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    Dataset
        `estimate` and `std_error` over dims ``lag_<dim>``.

    Examples
    --------
    >>> import xrlattice as xl
    >>> series = xl.Model(xl.CAR(1), alpha={(1,): 0.4}).simulate(20_000, seed=0)
    >>> series.lattice.inverse_correlation(1).estimate.values.round(1)
    array([-0.4,  1. , -0.4])
    """
    field = _VectorField.of(data, joint, dims, boundary, trend, covariates)
    raster = field.outer
    lags = options.lag_axes(max_lag, raster.grid.dims)
    smoothing = options.smoothing(raster.grid, window, width, taper)

    def compute(index: Index) -> list[Array]:
        estimate = field.estimate(index, smoothing)
        return [
            *map(field.own_axes, estimate.inverse_correlation(lags)),
            np.array(estimate.smoother.widths),
            observed_share(estimate.residuals),
        ]

    coords = field.matrix_coords()
    size = 2 * math.prod(map(len, [*lags, *coords.values()]))
    values, errors, widths, shares = per_slice(
        raster, compute, progress, "inverse_correlation", size
    )
    variables = {
        "estimate": (tuple(coords), values, label.described("inverse correlation")),
        "std_error": (
            tuple(coords),
            errors,
            label.described("standard error of the inverse correlation"),
        ),
    }
    result = label.on_lags(raster, lags, variables).assign_coords(coords)
    return with_smoothing(raster, with_share(result, shares), window, widths)


def determinism(
    data: xr.DataArray,
    *,
    joint: Hashable | None = None,
    window: str = "daniell",
    width: Sizes | None = None,
    taper: Taper = None,
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate the share of the variance that other cells explain, from the smoothed spectrum.

    Parameters
    ----------
    data : DataArray
    joint : str, optional
        As for `inverse_correlation`.
    window, width, taper
        As for `spectrum`.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    Dataset
        `index` (1 − F) and `interpolation_variance`. With `joint`, `index` compares determinants,
        `trace_index` compares traces, and the variance is per band. A series also gets
        `predictability`, the same index for prediction from the past alone.

    Examples
    --------
    >>> import xrlattice as xl
    >>> series = xl.Model(xl.CAR(1), alpha={(1,): 0.4}).simulate(20_000, seed=0)
    >>> round(series.lattice.determinism()["index"].item(), 1)
    0.4
    """
    field = _VectorField.of(data, joint, dims, boundary, trend, covariates)
    raster = field.outer
    smoothing = options.smoothing(raster.grid, window, width, taper)

    def compute(index: Index) -> list[Any]:
        estimate = field.estimate(index, smoothing)
        left, total = estimate.interpolation_covariance, estimate.sample_covariance
        log_total = np.linalg.slogdet(total)[1]
        return [
            -math.expm1(np.linalg.slogdet(left)[1] - log_total),
            left.item() if joint is None else np.diag(left),
            1 - np.trace(left) / np.trace(total),
            -math.expm1(estimate.log_prediction_determinant - log_total),
            estimate.smoother.widths,
            observed_share(estimate.residuals),
        ]

    index, variance, trace, predictability, widths, shares = per_slice(
        raster, compute, progress, "determinism"
    )
    coords = dict(list(field.matrix_coords().items())[:1])
    units = label.squared(label.units_of(data))
    variables = {
        "index": ((), index, label.described("index of linear determinism")),
        "interpolation_variance": (
            tuple(coords),
            variance,
            label.described("variance of a cell given all others", units),
        ),
    }
    if joint is not None:
        variables["trace_index"] = (
            (),
            trace,
            label.described("index of linear determinism, by traces"),
        )
    if len(raster.grid.dims) == 1:
        variables["predictability"] = (
            (),
            predictability,
            label.described("index of one-step predictability"),
        )
    return with_smoothing(
        raster, with_share(label.on_stack(raster, variables, coords), shares), window, widths
    )
