"""`residuals` and `outliers`: how well the other cells explain each observed one."""

from __future__ import annotations

from numbers import Real

import numpy as np
import xarray as xr

from xrlattice.api import engine
from xrlattice.api.options import Covariates
from xrlattice.api.priors import ModelLike, resolve
from xrlattice.numerics.outliers import discovery_threshold
from xrlattice.numerics.tasks import Residuals, Suspects
from xrlattice.raster import label
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary
from xrlattice.raster.read import read_raster


def residuals(
    data: xr.DataArray,
    model: ModelLike = None,
    *,
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Each observed cell against its prediction from all the other observed cells.

    Parameters
    ----------
    data : DataArray
    model : None, Family, Model or Fit
        As for `interpolate`.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    Dataset
        `eta` (the value minus that prediction), `prediction`, `standardized` (`eta` over its
        standard deviation) and `whitened`. Under the model the last two have unit variance, but
        only `whitened` is uncorrelated. All are NaN in gaps.

    Examples
    --------
    >>> import xarray as xr, xrlattice as xl
    >>> series = xr.DataArray([1.0, 3.0, 4.0], dims="t")
    >>> model = xl.Model(xl.CAR(1), alpha={(1,): 0.4})
    >>> round(series.lattice.residuals(model, trend=None).eta[1].item(), 6)
    1.0
    """
    raster = read_raster(data, dims, boundary)
    engine.require_room(raster, 4, "Finding the residuals of")
    priors = resolve(raster, model, trend, covariates, progress)
    layers = engine.run(priors, Residuals(), None, None, progress, "residuals")
    units = label.units_of(data)
    eta = label.on_grid(raster, layers[0], "eta", {})
    results = {
        "eta": (eta.data, "value minus its prediction from all other cells", units),
        "prediction": (
            (raster.decoded() - eta.variable).data,
            "prediction from all other cells",
            units,
        ),
        "standardized": (label.stored_order(raster, layers[1]).data, "standardized residual", "1"),
        "whitened": (label.stored_order(raster, layers[2]).data, "whitened residual", "1"),
    }
    return xr.Dataset(
        {
            name: label.with_data(eta, values.astype(raster.dtype), label.described(*about))
            for name, (values, *about) in results.items()
        }
    )


def outliers(
    data: xr.DataArray,
    model: ModelLike = None,
    *,
    level: float = 0.01,
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Flag the cells that are too far from their prediction from the others.

    The worst cell of each neighbourhood is set aside before the rest are judged, so a spike does
    not get its neighbours flagged.

    Parameters
    ----------
    data : DataArray
    model : None, Family, Model or Fit
        As for `interpolate`.
    level : float
        The share of false discoveries to allow in each slice, if the model holds.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    DataArray of bool

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24})
    >>> field = model.simulate((30, 30), seed=0)
    >>> field[7, 9] += 12
    >>> field.lattice.outliers(model).values.nonzero()
    (array([7]), array([9]))
    """
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(
            f"level={level!r} is not valid: it must lie between 0 and 1, such as 0.01."
        )
    raster = read_raster(data, dims, boundary)
    engine.require_room(raster, 2, "Testing")
    priors = resolve(raster, model, trend, covariates, progress)
    p_values = engine.run(priors, Suspects(level), None, None, progress, "outliers")[0]
    flags = np.zeros(p_values.shape, bool)
    for index in raster.indices():
        own = p_values[index]
        flags[index] = own <= discovery_threshold(own, np.count_nonzero(own <= 1), level)
    return label.on_grid(
        raster, flags, "outlier", label.described("whether the cell is an outlier")
    )
