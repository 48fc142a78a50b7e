"""`diagnose`: check a model against the data."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import xarray as xr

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
from xrlattice.single.spectra.diagnostics import check_model
from xrlattice.single.spectra.periodogram import Taper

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
        return "\n".join(["<xrlattice.Diagnostics>", *shown])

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
    """Check a model's residuals for correlation that it should have explained.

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

    def compute(index: Index) -> Any:
        model, origin = resolved.at(index)
        stack = dataclasses.replace(resolved.stack, trend_origin=origin)
        return check_model(stack.transformable(index, kriged=True), model, lags, smoothing)

    columns = per_slice(raster, compute, progress, "diagnose", size)
    on_lags = {
        name: ((), column, label.described(text))
        for (name, text), column in zip(_LAG_FIELDS.items(), columns, strict=False)
    }
    numbers = {
        name: ((), column, label.described(text))
        for (name, text), column in zip(
            _NUMBER_FIELDS.items(), columns[len(on_lags) :], strict=True
        )
    }
    fields = {**label.on_lags(raster, lags, on_lags), **label.on_stack(raster, numbers, {})}
    return Diagnostics(**{str(name): field for name, field in fields.items()})
