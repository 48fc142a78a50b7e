"""`diagnose`: check a model against the data."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Index
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.options import DEFAULT_TREND, Covariates, Sizes
from xrlattice.labelled.plots import labelled
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import read_raster
from xrlattice.pipeline.fill.models import ModelLike, resolve
from xrlattice.pipeline.fit.slices import per_slice, require_memory_for_results
from xrlattice.single.spectra import block_variances
from xrlattice.single.spectra.diagnostics import check_model
from xrlattice.single.spectra.periodogram import Taper
from xrlattice.tiling.subsample import MAX_FIT_CELLS, window_shape

_LAG_FIELDS = {
    "residual_correlation": "correlation of the residuals η",
    "expected_correlation": "correlation of η under the model",
    "residual_error": "standard error of the residual correlation",
    "yule_walker": "extended Yule-Walker residual",
}
_NUMBER_FIELDS = {
    "model_index": "index of determinism from the model",
    "spectral_index": "index of determinism from the smoothed spectrum",
    "p_value": "p-value of the whiteness test",
}
_BLOCK_FIELDS = {
    "block_variance": "variance of the block means",
    "expected_block_variance": "variance of the block means under the model",
    "block_p_value": "p-value of the test that the two variances agree",
}
# A model whose p-value is lower is seen to be wrong anyway.
_PASSING_P_VALUE = 0.01


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """`Diagnostics` says how a model fares on the data.

    The fields are DataArrays over any stack dims.

    Attributes
    ----------
    residual_correlation, expected_correlation, residual_error
        The sample correlations of the residuals η, the model's own (its inverse correlations),
        and the standard error of their difference.
    yule_walker
        The model's stencil A applied to the data's covariances, scaled to 1 at lag 0. Under an RSD
        it is β, and 0 beyond: the lags where it is not suggest the order q.
    model_index, spectral_index
        1 − interpolation variance / sample variance, with the model's variance and with the
        smoothed spectrum's. They agree if the model is good.
    p_value
        The p-value of a test that the model leaves no correlation. A small one rejects the model.
    block_variance, expected_block_variance, block_p_value
        The variance of the means of blocks, the model's, and the p-value of a test that they agree,
        over `block_size` in cells. A weak term of long range shows here and not in `p_value`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.4}).simulate((40, 40), seed=0)
    >>> bool(field.lattice.diagnose(xl.Noise()).p_value < 0.001)
    True
    """

    residual_correlation: xr.DataArray
    expected_correlation: xr.DataArray
    residual_error: xr.DataArray
    yule_walker: xr.DataArray
    model_index: xr.DataArray
    spectral_index: xr.DataArray
    p_value: xr.DataArray
    block_variance: xr.DataArray = dataclasses.field(default_factory=xr.DataArray)
    expected_block_variance: xr.DataArray = dataclasses.field(default_factory=xr.DataArray)
    block_p_value: xr.DataArray = dataclasses.field(default_factory=xr.DataArray)

    def to_dataset(self) -> xr.Dataset:
        """Return all the fields, in a form that can be saved.

        Examples
        --------
        >>> import xrlattice as xl
        >>> checks = xl.Model(xl.Noise()).simulate((20, 20), seed=0).lattice.diagnose(xl.CAR(1))
        >>> checks.to_dataset().yule_walker.dims
        ('lag_y', 'lag_x')
        """
        return xr.Dataset(vars(self))

    def __repr__(self) -> str:
        shown = (
            f"{name:<15} {np.array2string(getattr(self, name).values, precision=4)}"
            for name in _NUMBER_FIELDS
        )
        verdict = self._block_verdict() or "No variance of block means is far from the model's."
        return "\n".join(["<xrlattice.Diagnostics>", *shown, verdict])

    def _block_verdict(self, among: Any = True) -> str:
        """Say where the variance of block means is farthest from the model's, if they differ."""
        if not self.block_variance.ndim:
            return ""
        found, expected, p_values = (getattr(self, name).values for name in _BLOCK_FIELDS)
        differing = block_variances.differ(found, expected, p_values) & among
        if not differing.any():
            return ""
        ratios = np.where(differing, np.maximum(found, 1e-300) / expected, 1)
        worst = np.unravel_index(np.abs(np.log(ratios)).argmax(), ratios.shape)
        slices = differing.any(axis=-1)
        return (
            f"The means of blocks of {self.block_variance.block_size.values[worst[-1]]} cells a "
            f"side have {ratios[worst]:.2g} times the variance that the model gives them"
            + f", in the worst of {slices.sum()} slices that differ" * (slices.size > 1)
            + f". So its errors of large areas are too {'small' if ratios[worst] > 1 else 'large'}."
        )

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the panel of residual correlations and Yule-Walker residuals.

        Parameters
        ----------
        ax : sequence of three matplotlib Axes, optional

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> import xrlattice as xl
        >>> checks = xl.Model(xl.Noise()).simulate((20, 20), seed=0).lattice.diagnose(xl.CAR(1))
        >>> checks.plot()[2].get_title()
        'Yule-Walker residuals'
        """
        return labelled.diagnostics_panel(self.to_dataset(), ax)


def diagnose(
    data: xr.DataArray,
    model: ModelLike = None,
    *,
    max_lag: Sizes = 4,
    window: str = "daniell",
    width: Sizes | None = None,
    taper: Taper = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> Diagnostics:
    """Check a model's residuals for correlation, and its variance of block means.

    If only the block means show that the model's errors are too small, a warning says so.

    Parameters
    ----------
    data : DataArray
    model : None, Family, Model or Fit
        As for `interpolate`.
    max_lag : int, or one per dim
    window, width, taper
        As for `spectrum`, for the `spectral_index`.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    Diagnostics

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.4}).simulate((40, 40), seed=0)
    >>> bool(field.lattice.diagnose(xl.CAR(1)).p_value > 0.01)
    True
    """
    raster = read_raster(data, dims, boundary)
    lags = options.lag_axes(max_lag, raster.grid.dims)
    smoothing = options.smoothing(raster.grid, window, width, taper)
    size = len(_LAG_FIELDS) * math.prod(map(len, lags))
    require_memory_for_results(raster, "diagnose", size)
    resolved = resolve(raster, model, trend, covariates, progress)
    if resolved.tiled:
        raise ValueError(
            "diagnose checks one model, and this Fit has one per tile. Pick one with fit.isel(), "
            "and pass its window."
        )

    sides = block_variances.block_sizes(window_shape(raster.grid.shape, MAX_FIT_CELLS))

    def compute(index: Index) -> Any:
        model, origin = resolved.at(index)
        stack = dataclasses.replace(resolved.stack, trend_origin=origin)
        part = stack.transformable(index, kriged=True)
        checks = check_model(part, model, lags, smoothing)
        return *checks, *block_variances.compare_block_variances(part, model.spectrum, sides)

    columns = iter(per_slice(raster, compute, progress, "diagnose", size))
    on_lags, numbers, on_sizes = (
        {name: (own_dims, next(columns), label.described(text)) for name, text in texts.items()}
        for texts, own_dims in [
            (_LAG_FIELDS, ()),
            (_NUMBER_FIELDS, ()),
            (_BLOCK_FIELDS, ("block_size",)),
        ]
    )
    coords = {"block_size": ("block_size", sides, label.described("side of a block", "cells"))}
    fields = {
        **label.on_lags(raster, lags, on_lags),
        **label.on_stack(raster, numbers | on_sizes, coords),
    }
    found = Diagnostics(**{str(name): field for name, field in fields.items()})
    passes = np.expand_dims(found.p_value.values >= _PASSING_P_VALUE, -1)
    too_small = found.block_variance.values > found.expected_block_variance.values
    if verdict := found._block_verdict(passes & too_small):
        warn(f"{verdict} Try the family that a bare fit() chooses, or a trend.")
    return found
