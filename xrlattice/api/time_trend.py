"""`time_trend`: the slope in time of each pixel or zone, with a test that holds its level."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.joint.change.trend import LEAST_FREEDOM, TrendModel
from xrlattice.labelled.inputs.joint import JointRaster, read_joint
from xrlattice.labelled.inputs.noise import Noise, with_noise, without_unknown_cells
from xrlattice.labelled.inputs.times import times_along
from xrlattice.labelled.inputs.zones import read_zones
from xrlattice.labelled.raster import label
from xrlattice.models.observations.frame import NOISE, VALUES
from xrlattice.pipeline.change.series import part_of, time_dim_of
from xrlattice.pipeline.change.trend import PixelTrends, ZoneSums, zone_trends
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.tiling.run import run_job


def time_trend(
    data: xr.DataArray,
    *,
    dim: Hashable = None,
    zones: Any = None,
    seasonal: bool | None = None,
    noise: Noise = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit a line in time to each pixel or zone, and test whether it has a slope.

    The dates may be uneven and have gaps. The errors allow for correlation in time, which each
    pixel learns together with its neighbours.

    Parameters
    ----------
    data : DataArray
        A stack with NaN in its gaps, or one series. Pass what was observed, and no fill.
    dim : str, optional
        The dim of time. By default it is the one that has dates.
    zones : optional
        As for `aggregate`. The error of a zone allows for what its pixels share on each date.
    seasonal : bool, optional
        Whether to fit a yearly cycle too. By default, if there are several dates a year.
    noise : float or DataArray, optional
        The known standard deviation of each value's error. Noisy values count for less.
    progress : bool, optional

    Returns
    -------
    Dataset
        The `slope`, its `std_error`, the two-sided `p_value`, and `n_obs`, the number of dates with
        data. The slope is per year for dates, and otherwise per unit of the coordinate. It is NaN
        where there are too few dates. The result is lazy if the data is.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> values = np.random.default_rng(0).normal(size=(30, 8, 8)) + np.arange(30)[:, None, None]
    >>> years = {"time": xr.date_range("1990", periods=30, freq="YS")}
    >>> trend = xr.DataArray(values, years, ("time", "y", "x")).lattice.time_trend()
    >>> round(float(trend.slope.mean()), 1), bool((trend.p_value < 0.01).all())
    (1.0, True)
    """
    dim = time_dim_of(data, "time_trend") if dim is None else dim
    if dim not in data.dims:
        raise ValueError(f"dim={dim!r} is not among the dims {data.dims}. Name the one of time.")
    if data.ndim == 1 and zones is None:
        options: Any = {"dim": dim, "seasonal": seasonal, "noise": noise, "progress": progress}
        return time_trend(data.expand_dims("_cell", 1), **options).squeeze("_cell", drop=True)
    stack = read_joint(data, [dim], None, None)
    if noise is not None:
        stack = read_joint(without_unknown_cells(stack.raster, noise), [dim], None, None)
    raster, (times, is_dated) = with_noise(stack.raster, noise), _times_of(data, dim)
    model, order = _model_of(np.sort(times), is_dated, seasonal), np.argsort(times, kind="stable")
    given = RasterStack.of(raster, "constant", None).frame, order, model
    layers = {VALUES: raster.values} | ({NOISE: raster.noise} if raster.noise else {})
    run = functools.partial(run_job, lazy=raster.lazy, progress=progress)

    unit = label.units_of(data)
    rate = f"{unit} year-1".strip() if is_dated else ""
    about = {
        "slope": label.described("slope in time", rate),
        "std_error": label.described("standard error of the slope", rate),
        "p_value": label.described("two-sided p-value of the slope"),
        "n_obs": label.described("number of dates with data"),
    }
    types = dict.fromkeys(about, np.dtype(float)) | {"n_obs": np.dtype(np.int32)}
    if zones is None:
        outputs, like = run(PixelTrends(*given), layers), part_of(stack, {dim: 0})
        slot = (*[slice(None)] * len(stack.separate_dims), 0)
        return xr.Dataset(
            {k: label.on_grid(like, outputs[k][slot].astype(types[k]), k, about[k]) for k in about}
        )
    zoning = read_zones(raster, zones)
    sums = run(ZoneSums(*given, zoning.cover), layers | dict(zoning.layers))
    found = _of_zones(stack, model, sums)
    coords = label.coords_without(raster.source, (dim, *raster.grid.dims), mapped=False)
    variables = {
        name: (found.dims[:-1], found.data[..., k].astype(types[name]), about[name])
        for k, name in enumerate(about)
    }
    return xr.Dataset(variables, coords | zoning.coords)


def _times_of(data: xr.DataArray, dim: Hashable) -> tuple[Array, bool]:
    """Return the times along a dim, and whether they are dates. Those are given in years."""
    if timing := times_along(data, dim):
        times, cycles = timing
        return (times / cycles[-1] if cycles else times), bool(cycles)
    if data[dim].dtype.kind not in "iuf" or not np.isfinite(data[dim]).all():
        raise ValueError(f"The coordinate of {dim!r} must hold dates or numbers. Assign it those.")
    return data[dim].values.astype(float), False


def _model_of(times: Array, is_dated: bool, seasonal: bool | None) -> TrendModel:
    if seasonal and not is_dated:
        raise ValueError("seasonal=True needs dates, and the times are numbers. Assign dates.")
    model = TrendModel.of(times, seasonal if is_dated else False)
    if (count := len(np.unique(times))) < (least := 2 + 2 * model.harmonics + LEAST_FREEDOM):
        remedy = "Pass more dates" + ", or seasonal=False" * bool(model.harmonics)
        raise ValueError(f"time_trend needs at least {least} dates, and got {count}. {remedy}.")
    return model


def _of_zones(stack: JointRaster, model: TrendModel, sums: Any) -> xr.Variable:
    """Add up the windows' sums, and test each zone. The results lie along the last dim."""
    windows, totals = tuple(range(-1 - len(stack.raster.grid.dims), 0)), []
    for name, parts in sums.items():
        total = xr.Variable((name, "zone", *stack.separate_dims), parts.sum(axis=windows))
        total = total.transpose(*stack.separate_dims, "zone", name)
        totals.append(total.chunk({name: -1}) if total.chunks else total)
    found: xr.Variable = xr.apply_ufunc(
        functools.partial(zone_trends, model), *totals,
        input_core_dims=[[name] for name in sums], output_core_dims=[["result"]],
        dask="parallelized", output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"result": 4}},
    )  # fmt: skip
    return found
