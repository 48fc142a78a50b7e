"""`residuals` and `outliers`: how well the other cells explain each observed one."""

from __future__ import annotations

import dataclasses

import numpy as np
import xarray as xr

from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.joint import Joint
from xrlattice.labelled.inputs.options import DEFAULT_TREND, Covariates
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.pipeline.checks.discoveries import discoveries
from xrlattice.pipeline.fill import units
from xrlattice.pipeline.fill.call import AnyModel, Call
from xrlattice.pipeline.fill.plan import plan_for
from xrlattice.pipeline.fill.tasks import OutlierTests, Residuals


def residuals(
    data: xr.DataArray,
    model: AnyModel = None,
    *,
    joint: Joint = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compare each observed cell with its prediction from all the other observed cells.

    Parameters
    ----------
    data : DataArray
    model : None, Family, Model, Fit or JointFit
        As for `interpolate`.
    joint
        As for `interpolate`.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    Dataset
        `eta` (the value minus that prediction), `prediction`, `standardized` (`eta` over its
        standard deviation) and `whitened`. Under the model the last two have unit variance, but
        only `whitened` is uncorrelated. All are NaN in gaps. If a fit has a transform, those two
        are on its scale, and the prediction is the median.

    Examples
    --------
    >>> import xarray as xr, xrlattice as xl
    >>> series = xr.DataArray([1.0, 3.0, 4.0], dims="t")
    >>> model = xl.Model(xl.CAR(1), alpha={(1,): 0.4})
    >>> round(series.lattice.residuals(model, trend=None).eta[1].item(), 6)
    1.0
    """
    return _residuals(Call(**locals()))


def _residuals(call: Call) -> xr.Dataset:
    plan = plan_for(dataclasses.replace(call, screen=False, adaptive=False))
    raster = plan.raster
    outputs = plan.run(Residuals(), "residuals", "Finding the residuals of")
    if not raster.transform.is_identity:
        outputs, scale = dict(outputs), raster.transform
        both = outputs["prediction"], outputs["prediction"] + outputs["eta"]
        back = [units.of_values(values, ~np.isnan(values), scale, raster.dtype) for values in both]
        outputs |= {"prediction": back[0], "eta": back[1] - back[0]}
    unit = label.units_of(call.data)
    fields = {
        "eta": label.described("value minus its prediction from all other cells", unit),
        "prediction": label.described("prediction from all other cells", unit),
        "standardized": label.described("standardized residual", "1"),
        "whitened": label.described("whitened residual", "1"),
    }
    return xr.Dataset(
        {name: label.on_grid(raster, outputs[name], name, fields[name]) for name in fields}
    )


def outliers(
    data: xr.DataArray,
    model: AnyModel = None,
    *,
    level: float = 0.01,
    joint: Joint = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Flag the cells that are too far from their prediction from the others.

    The worst cell of each neighbourhood is set aside before the rest are judged, so a spike does
    not get its neighbours flagged. With `joint`, each date is also compared with its prediction
    from the others, which shows smooth patches such as a missed cloud. Over time, the cells that
    `screen` distrusts in a fill are flagged too.

    Parameters
    ----------
    data : DataArray
    model : None, Family, Model, Fit or JointFit
        As for `interpolate`.
    level : float
        The share of false discoveries to allow in each slice, if the model holds.
    joint
        As for `interpolate`.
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
    return _outliers(Call(**locals()))


def _outliers(call: Call) -> xr.DataArray:
    level = options.probability("level", call.level)
    plan = plan_for(dataclasses.replace(call, adaptive=False))
    raster = plan.raster
    tests = plan.run(OutlierTests(level, plan.screened), "outliers", "Testing")
    flags = discoveries(tests["p_value"], len(raster.grid.dims), level)
    flags = flags | (tests["distrusted"] > 0) if plan.screened else flags
    return label.on_grid(
        raster, flags, "outlier", label.described("whether the cell is an outlier")
    )
