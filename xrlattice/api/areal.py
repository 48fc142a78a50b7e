"""`fit_regions`: CAR and SAR models for regions that lie on no grid."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrlattice.core.exceptions import DataError
from xrlattice.core.types import Index
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.options import Covariates
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims, lattice_dims
from xrlattice.labelled.raster.read import read_raster
from xrlattice.labelled.results import saved
from xrlattice.models.observations.mean import Scaling
from xrlattice.models.observations.requirements import (
    observed_columns,
    require_cells,
    require_variation,
)
from xrlattice.pipeline.fit.slices import per_slice
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.single.estimators.areal import RegionModel, proximity_matrix
from xrlattice.single.fitting.criteria import LONG_NAMES, criteria


def _by_position(values: Any, dim: Any, order: Any, name: str) -> Any:
    """Put values on regions in the data's order, and drop their labels.

    Regions have labels, not coordinates. Values without labels come back as they are.
    """
    if not isinstance(values, xr.DataArray) or dim not in values.indexes:
        return values
    if order is not None and not values.indexes[dim].equals(order):
        if not order.is_unique or set(values.indexes[dim]) != set(order):
            raise ValueError(f"{name} has other labels along {dim!r} than the data. Reindex it.")
        values = values.sel({dim: order})
    return values.drop_vars(dim)


def fit_regions(
    data: xr.DataArray,
    weights: Any,
    *,
    kind: str,
    variances: ArrayLike | None = None,
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit a Gaussian CAR or SAR error model to values on regions, by maximum likelihood.

    Parameters
    ----------
    data : DataArray
        One value per region, with none missing.
    weights : sparse or dense matrix
        The proximity matrix W, in the order of the data, with a zero diagonal.
    kind : {"car", "sar"}
        In a CAR, ρW gives each region's conditional mean. In a SAR, (I − ρW) whitens the errors.
    variances : array, optional
        Relative variances, one per region. They default to 1, but to 1 / degree for a CAR with
        row-standardised weights. A CAR needs ``W[i, j] / variances[i]`` to be symmetric.
    dims : str, optional
        The dim of the regions, by default the last. Each slice along the others is fitted alone.
    trend : {"constant", None}
    covariates : Dataset or mapping of arrays, optional
    boundary : None
        The weights say all there is to say of edges.
    progress : bool, optional

    Returns
    -------
    Dataset
        `params` and `std_errors` over the dim `parameter` (`rho`, `scale`, `mean`, covariates),
        with `deviance`, `aic` and `bic`.

    Examples
    --------
    >>> import numpy as np, xrlattice as xl
    >>> values = xl.Model(xl.CAR(1), alpha={(1,): 0.3}).simulate(2000, seed=0)
    >>> chain = np.eye(2000, k=1) + np.eye(2000, k=-1)
    >>> round(values.lattice.fit_regions(chain, kind="car").params[0].item(), 1)
    0.3
    """
    options.one_of("kind", kind, ["car", "sar"])
    options.one_of("trend", trend, ["constant", None])
    options.one_of("boundary", boundary, [None])
    named = data.dims[-1:] if dims is None else lattice_dims(data, dims)
    if len(named) != 1:
        raise ValueError(
            f"Regions lie along one dim, not {named}. Stack the data, or name one in dims=."
        )
    order = data.indexes.get(named[0])
    if isinstance(covariates, xr.Dataset | dict):
        covariates = {
            k: _by_position(v, named[0], order, f"The covariate {k!r}")
            for k, v in covariates.items()
        }
    along = [name for name, coord in data.coords.items() if named[0] in coord.dims]
    stack = RasterStack.of(read_raster(data.drop_vars(along), named), trend, covariates)
    size, mean = stack.raster.n_cells, stack.spec.mean
    relative = (
        None
        if variances is None
        else np.asarray(_by_position(variances, named[0], order, "variances="), float)
    )
    if relative is not None and (
        relative.shape != (size,) or not (np.isfinite(relative) & (relative > 0)).all()
    ):
        raise ValueError(f"variances= must be {size} positive numbers, one per region.")
    model = RegionModel(proximity_matrix(weights, size), kind, relative)

    def compute(index: Index) -> list[Any]:
        part = stack.whole(index)
        if missing := np.count_nonzero(np.isnan(part.values)):
            raise DataError(
                f"{missing} regions have no value. Drop them from the data and from the weights."
            )
        require_cells(size, len(mean.names) + 4)
        columns = observed_columns(part.values, part.regressors, mean)
        require_variation(columns, mean)
        scaling = Scaling.of(columns, mean.constant)
        scaled = [
            scaling.apply(k, np.ravel(c)) for k, c in enumerate([part.values, *part.regressors])
        ]
        rho, profile, errors = model.fit(
            np.stack([scaled[0], *[np.ones(size)] * mean.constant, *scaled[1:]], 1)
        )
        coefficients, covariance = scaling.restore(
            profile.coefficients, profile.coefficient_covariance
        )
        unit = scaling.scales[0]
        return [
            [rho, profile.multiplier * unit**2, *coefficients],
            [errors[0], errors[1] * unit**2, *np.sqrt(np.diag(covariance))],
            profile.deviance + 2 * size * math.log(unit),
        ]

    params, errors, deviance = per_slice(stack.raster, compute, progress, "fit_regions")
    names = ["rho", "scale", *mean.names]
    variables = {
        "params": (("parameter",), params, label.described("parameter estimates")),
        "std_errors": (("parameter",), errors, label.described("standard errors")),
        "deviance": ((), deviance, label.described("minus twice the log-likelihood")),
    }
    for name, values in criteria(deviance, len(names), size).items():
        variables[name] = ((), values, label.described(LONG_NAMES[name]))
    return label.on_stack(
        stack.raster, variables, {"parameter": saved.name_coord(names)}
    ).assign_attrs(kind=kind)
