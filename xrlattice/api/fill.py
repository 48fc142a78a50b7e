"""`interpolate`, `krige` and `simulate`: what the gaps hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import xarray as xr

from xrlattice.api.datasets import also_on_datasets
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.dates import Times
from xrlattice.labelled.inputs.joint import Joint
from xrlattice.labelled.inputs.noise import Noise
from xrlattice.labelled.inputs.options import DEFAULT_TREND, Covariates, Seed
from xrlattice.labelled.inputs.screen import ScreenOption
from xrlattice.labelled.inputs.transform import Bounds, level_of
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.pipeline.fill import units
from xrlattice.pipeline.fill.call import AnyModel, Call
from xrlattice.pipeline.fill.plan import Plan, plan_for
from xrlattice.pipeline.fill.tasks import Denoise, Draws, Fill, Krige
from xrlattice.scoring.predictive import DEFAULT_LEVEL


def _filled(plan: Plan, values: Any, lead: Sequence[str] = ()) -> xr.DataArray:
    raster, data = plan.raster, plan.call.data
    attrs, values = label.inherited_attrs(raster.source), values.astype(raster.dtype, copy=False)
    result = label.on_grid(raster, values, data.name, attrs, lead)
    return plan.on_dates(result if plan.call.denoise else label.with_observed(raster, result))


@also_on_datasets()
def interpolate(
    data: xr.DataArray,
    model: AnyModel = None,
    *,
    where: Any = None,
    max_distance: float | None = None,
    max_gap: int | None = None,
    tolerance: float | None = None,
    denoise: bool = False,
    noise: Noise = None,
    bounds: Bounds = None,
    transform: str | None = None,
    joint: Joint = None,
    screen: ScreenOption = None,
    repair: bool = False,
    times: Times = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.DataArray:
    """Fill the gaps with their conditional mean given all observed cells.

    Parameters
    ----------
    data : DataArray or Dataset
        Of a Dataset, each variable that is a raster of a quantity. See the manual for the names of
        the results.
    model : None, Family, Model, Fit or JointFit
        None calls `fit`, and a family is fitted. A `Model` is used as it is, with the mean
        estimated. A `Fit` brings its model and its mean, and a `JointFit` its `joint`.
    where : boolean raster, optional
        Fill only where it is true.
    max_distance : float, optional
        Fill only within this many cells of an observed one.
    max_gap : int, optional
        Leave whole each gap of more cells than this, such as land or a collar. Missing cells of
        a slice that share an edge are one gap.
    tolerance : float, optional
        The solver's root mean square error in the gaps, in standard errors. By default 0.05, but
        0.001 for a raster of up to 128² cells without `joint`, and 0.15 for a stack of several
        regions. There 1 gives a quick look, about three times as fast.
    denoise : bool
        With `joint` over time, give the ground: what changes steadily or lasts, without what only
        one date saw, such as haze. On a single raster, give the field without its `Noise()` term.
        Either way the observed cells change too.
    noise : float or DataArray, optional
        The known standard deviation of each observed value's error, in the data's units. It may
        differ by cell or by date, and infinity makes a gap. Noisy cells count for less, and the
        model is that of the field without this noise. `denoise` takes it out of the observed cells.
    bounds : (low, high), optional
        Either may be None. No result leaves them, and data outside them is an error.
    transform : {"sqrt", "log", "logit", "auto"}, optional
        The scale on which skewed data is modelled. "logit" is between the bounds, and "auto"
        chooses on hidden cells. Results are in the data's units. A fit brings both options along.
    joint : str, sequence of str or True, optional
        Stack dims, such as ``"time"``, whose slices are modelled together, so that each gap is
        also filled from the other dates or bands. True takes them all.
    screen : None, False or float
        Which observed cells not to trust. With `joint` over time, None finds them from the data:
        haze and shadow beside gaps, clouds that the mask missed, and hazy dates. Otherwise None
        trusts all, as False does. A number distrusts that many cells around every gap.
    repair : bool
        Replace the distrusted cells too. Otherwise they come back as they were.
    times : str or sequence of dates, optional
        The dates of the result, with `joint` over time. A frequency such as ``"5D"`` counts from
        the first date. Dates more than one usual step outside the data are left NaN.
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
    return _interpolate(Call(**locals()))


def _interpolate(call: Call) -> xr.DataArray:
    plan = plan_for(call)
    raster = plan.raster
    if raster.transform.is_identity and not call.denoise:
        outputs = plan.with_settings(adaptive=False).run(Fill(), "interpolate", "Filling")
    else:  # the mean in the data's units depends on the variance too
        outputs = plan.run(Denoise() if call.denoise else Krige(), "interpolate", "Filling")
        outputs = units.of_cells(outputs, raster.transform, None, raster.dtype)
    return _filled(plan, outputs["prediction"])


@also_on_datasets()
def krige(
    data: xr.DataArray,
    model: AnyModel = None,
    *,
    where: Any = None,
    max_distance: float | None = None,
    max_gap: int | None = None,
    tolerance: float | None = None,
    adaptive: bool = True,
    denoise: bool = False,
    noise: Noise = None,
    level: float | None = None,
    bounds: Bounds = None,
    transform: str | None = None,
    joint: Joint = None,
    screen: ScreenOption = None,
    repair: bool = False,
    times: Times = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fill the gaps, with a standard error for each cell.

    Parameters
    ----------
    data : DataArray or Dataset
        Of a Dataset, each variable that is a raster of a quantity. See the manual for the names of
        the results.
    model, where, max_distance, max_gap, tolerance, bounds, transform, joint, screen, repair, times
        As for `interpolate`.
    adaptive : bool
        Scale the errors by the roughness of the data nearby, and calibrate them on hidden cells.
        False gives the plain kriging error of the stationary model.
    denoise, noise
        As for `interpolate`. Denoised cells have an error too, even if they were observed.
    level : float, optional
        Add a central interval with this probability. With `bounds` or `transform` there always is
        one, at 0.95 by default.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    Dataset
        `prediction`, `std_error` (0 at observed cells, NaN in gaps that were left) and the
        boolean `filled`, which is also true at repaired cells. The first two are the mean and the
        standard deviation of the predictive distribution, and `lower` and `upper` its interval.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24}, scale=4)
    >>> field = model.simulate((40, 40), seed=0)
    >>> field[20, 20] = float("nan")
    >>> round(field.lattice.krige(model, adaptive=False).std_error[20, 20].item(), 3)
    2.0
    """
    return _krige(Call(**locals()))


def _krige(call: Call) -> xr.Dataset:
    level, plan = level_of(call.level), plan_for(call)
    raster, data = plan.raster, call.data
    outputs = plan.run(Denoise() if call.denoise else Krige(), "krige", "Kriging")
    fields = units.of_cells(outputs, raster.transform, level, raster.dtype)
    unit, variables = label.units_of(data), {}
    about = {
        "prediction": label.inherited_attrs(data),
        "std_error": label.described("standard error of the prediction", unit),
        **label.interval_attrs(level or DEFAULT_LEVEL, unit),
    }
    for name, values in fields.items():
        variables[name] = label.on_grid(raster, values, name, about[name])
        if name != "std_error" and not call.denoise:
            variables[name] = label.with_observed(raster, variables[name])
    flags = label.described("whether the cell was filled")
    variables["filled"] = label.on_grid(raster, outputs["filled"], "filled", flags)
    variables = {name: plan.on_dates(variable) for name, variable in variables.items()}
    return xr.Dataset(variables, attrs=label.transform_attrs(raster))


def simulate(
    data: xr.DataArray,
    model: AnyModel = None,
    *,
    n: int = 1,
    seed: Seed = None,
    where: Any = None,
    max_distance: float | None = None,
    max_gap: int | None = None,
    tolerance: float | None = None,
    adaptive: bool = True,
    denoise: bool = False,
    noise: Noise = None,
    bounds: Bounds = None,
    transform: str | None = None,
    joint: Joint = None,
    screen: ScreenOption = None,
    repair: bool = False,
    times: Times = None,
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
    model, where, max_distance, max_gap, tolerance, bounds, transform, joint, screen, repair, times
        As for `interpolate`.
    adaptive : bool
        As for `krige`.
    denoise, noise
        As for `interpolate`. With `denoise`, the observed cells are drawn too.
    n : int
        The number of draws.
    seed : int, SeedSequence or Generator, optional
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    DataArray
        With a first dim `draw`, and equal to the data where that is observed, unless it is
        denoised. The spread of the draws is the standard error of `krige`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24})
    >>> field = model.simulate((20, 20), seed=0)
    >>> field.where(field < 1).lattice.simulate(model, n=3, seed=1).shape
    (3, 20, 20)
    """
    return _simulate(Call(**locals()))


def _simulate(call: Call) -> xr.DataArray:
    plan = plan_for(call)
    raster, scale = plan.raster, plan.raster.transform
    if "draw" in call.data.dims:
        raise ValueError("The data already has a dim 'draw', which the result needs. Rename it.")
    count = options.whole_number("n", call.n, most=options.MAX_DRAWS)
    entropy = tuple(options.seed_sequence(call.seed).generate_state(4).tolist())
    task = Draws(count, entropy, marks_gaps=not scale.is_identity)
    outputs = plan.run(task, "simulate", f"Drawing n={count:,} times on")
    draws = outputs["draws"]
    if not scale.is_identity:
        draws = units.of_values(draws, outputs["fillable"], scale, raster.dtype)
    return _filled(plan, draws, ["draw"])
