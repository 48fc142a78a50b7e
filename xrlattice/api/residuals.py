"""`residuals` and `outliers`: how well the other cells explain each observed one."""

from __future__ import annotations

from numbers import Real

import xarray as xr

from xrlattice.drivers.fill import require_memory_for, run
from xrlattice.drivers.resolve_model import ModelLike, resolve
from xrlattice.inputs.options import DEFAULT_TREND, Covariates
from xrlattice.kriging.tasks import OutlierTests, Residuals
from xrlattice.raster import label
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary
from xrlattice.raster.read import read_raster
from xrlattice.tiling import reduce


def residuals(
    data: xr.DataArray,
    model: ModelLike = None,
    *,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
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
    require_memory_for(raster, model, 4, "Finding the residuals of")
    resolved = resolve(raster, model, trend, covariates, progress)
    outputs = run(resolved, Residuals(), "residuals", progress)
    units = label.units_of(data)
    fields = {
        "eta": label.described("value minus its prediction from all other cells", units),
        "prediction": label.described("prediction from all other cells", units),
        "standardized": label.described("standardized residual", "1"),
        "whitened": label.described("whitened residual", "1"),
    }
    return xr.Dataset(
        {name: label.on_grid(raster, outputs[name], name, fields[name]) for name in fields}
    )


def outliers(
    data: xr.DataArray,
    model: ModelLike = None,
    *,
    level: float = 0.01,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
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
    require_memory_for(raster, model, 2, "Testing")
    resolved = resolve(raster, model, trend, covariates, progress)
    p_values = run(resolved, OutlierTests(level), "outliers", progress)["p_value"]
    flags = reduce.discoveries(p_values, len(raster.grid.dims), level)
    return label.on_grid(
        raster, flags, "outlier", label.described("whether the cell is an outlier")
    )
