"""`interpolate`, `krige` and `simulate`: what the gaps hold."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from xrlattice.drivers.plan import AnyModel, plan_for
from xrlattice.inputs import options
from xrlattice.inputs.joint import Joint
from xrlattice.inputs.options import DEFAULT_TREND, Covariates, Seed
from xrlattice.kriging.tasks import Draws, Fill, Krige
from xrlattice.raster import label
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary
from xrlattice.raster.read import Raster


def _filled(raster: Raster, values: Any, name: Hashable, lead: Sequence[str] = ()) -> xr.DataArray:
    attrs = label.inherited_attrs(raster.source)
    return label.with_observed(
        raster, label.on_grid(raster, values.astype(raster.dtype, copy=False), name, attrs, lead)
    )


def interpolate(
    data: xr.DataArray,
    model: AnyModel = None,
    *,
    where: Any = None,
    max_distance: float | None = None,
    tolerance: float | None = None,
    joint: Joint = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Fill the gaps with their conditional mean given all observed cells.

    Parameters
    ----------
    data : DataArray
    model : None, Family, Model, Fit or JointFit
        None calls `fit`, and a family is fitted. A `Model` is used as it is, with the mean
        estimated. A `Fit` brings its model and its mean, and a `JointFit` its `joint`.
    where : boolean raster, optional
        Fill only where it is true.
    max_distance : float, optional
        Fill only within this many cells of an observed one.
    tolerance : float, optional
        The solver's root mean square error in the gaps, in standard errors. By default 0.05, but
        0.001 for a raster of up to 128² cells without `joint`.
    joint : str, sequence of str or True, optional
        Stack dims, such as ``"time"``, whose slices are modelled together, so that each gap is
        also filled from the other dates or bands. True takes them all.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    DataArray
        On the same grid, in physical units, with NaN in the gaps that were left.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xrlattice as xl
    >>> series = xr.DataArray([1.0, np.nan, 4.0], dims="t")
    >>> model = xl.Model(xl.CAR(1), alpha={(1,): 0.4})
    >>> series.lattice.interpolate(model, trend=None).values.round(6)
    array([1., 2., 4.])
    """
    plan = plan_for(data, model, joint, dims, trend, covariates, boundary, progress)
    raster = plan.raster
    limits = plan.limits(where, max_distance, tolerance)
    return _filled(
        raster,
        plan.run(Fill(), "interpolate", "Filling", limits)["prediction"],
        data.name,
    )


def krige(
    data: xr.DataArray,
    model: AnyModel = None,
    *,
    where: Any = None,
    max_distance: float | None = None,
    tolerance: float | None = None,
    adaptive: bool = True,
    denoise: bool = False,
    joint: Joint = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fill the gaps, with a standard error for each cell.

    Parameters
    ----------
    data : DataArray
    model, where, max_distance, tolerance, joint
        As for `interpolate`.
    adaptive : bool
        Scale the errors by the roughness of the data nearby. False gives the plain kriging error
        of the stationary model.
    denoise : bool
        Predict the field without its `Noise()` term, at observed cells too.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    Dataset
        `prediction`, `std_error` (0 at observed cells, NaN in gaps that were left) and the
        boolean `filled`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24}, scale=4)
    >>> field = model.simulate((40, 40), seed=0)
    >>> field[20, 20] = float("nan")
    >>> round(field.lattice.krige(model, adaptive=False).std_error[20, 20].item(), 3)
    2.0
    """
    plan = plan_for(data, model, joint, dims, trend, covariates, boundary, progress)
    raster = plan.raster
    limits = plan.limits(where, max_distance, tolerance)
    outputs = plan.run(Krige(bool(adaptive), bool(denoise)), "krige", "Kriging", limits)
    if denoise:
        attrs = label.inherited_attrs(raster.source)
        prediction = label.on_grid(
            raster, outputs["prediction"].astype(raster.dtype), "prediction", attrs
        )
    else:
        prediction = _filled(raster, outputs["prediction"], "prediction")
    about = label.described("standard error of the prediction", label.units_of(data))
    error = label.on_grid(raster, outputs["std_error"].astype(raster.dtype), "std_error", about)
    about = label.described("whether the cell was filled")
    filled = label.on_grid(raster, outputs["filled"], "filled", about)
    return xr.Dataset({"prediction": prediction, "std_error": error, "filled": filled})


def simulate(
    data: xr.DataArray,
    model: AnyModel = None,
    *,
    n: int = 1,
    seed: Seed = None,
    where: Any = None,
    max_distance: float | None = None,
    tolerance: float | None = None,
    joint: Joint = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Draw the gaps from their distribution given the observed cells.

    Parameters
    ----------
    data : DataArray
    model, where, max_distance, tolerance, joint
        As for `interpolate`.
    n : int
        The number of draws.
    seed : int, SeedSequence or Generator, optional
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    DataArray
        With a first dim `draw`, and equal to the data where that is observed. The spread of the
        draws is the standard error of ``krige(adaptive=False)``.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24})
    >>> field = model.simulate((20, 20), seed=0)
    >>> field.where(field < 1).lattice.simulate(model, n=3, seed=1).shape
    (3, 20, 20)
    """
    plan = plan_for(data, model, joint, dims, trend, covariates, boundary, progress)
    raster = plan.raster
    if "draw" in data.dims:
        raise ValueError("The data already has a dim 'draw', which the result needs. Rename it.")
    count = options.whole_number("n", n, most=options.MAX_DRAWS)
    limits = plan.limits(where, max_distance, tolerance)
    task = Draws(count, tuple(options.seed_sequence(seed).generate_state(4).tolist()))
    return _filled(
        raster,
        plan.run(task, "simulate", f"Drawing n={count:,} times on", limits)["draws"],
        data.name,
        ["draw"],
    )
