"""`anomalies`: what each new date shows that was not expected, and which changes last."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.joint.change.monitor import LEAST_DATES, LEAST_PIXELS, Monitor
from xrlattice.joint.layers.moments import moment_numbers
from xrlattice.labelled.inputs.joint import Joint, JointRaster, is_joint, joint_names, read_joint
from xrlattice.labelled.inputs.times import dates_from, time_coordinate
from xrlattice.labelled.raster import label
from xrlattice.models.observations.frame import VALUES
from xrlattice.pipeline.change.anomalies import Watch
from xrlattice.pipeline.change.series import part_of, time_dim_of
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.tiling.run import run_job


def anomalies(
    data: xr.DataArray,
    *,
    since: Any,
    joint: Joint = None,
    local: bool = True,
    level: float = 0.01,
    confirm: int = 2,
    progress: bool | None = None,
) -> xr.Dataset:
    """Score each date against the past and the rest of its scene, and find the lasting changes.

    A date's score uses no later date, so a new pass never changes it.

    Parameters
    ----------
    data : DataArray
        A stack with a dim of time, and NaN under cloud.
    since : str, date or number
        The dates from this one on are watched, such as ``"2024-04"``. The earlier ones teach what
        is usual. A year of them or more is best.
    joint : str, sequence of str or True, optional
        Further dims, such as ``"band"``, whose evidence of a change is pooled. Each slice along
        any other dim is watched by itself.
    local : bool
        If true, what the whole scene does on a date is expected. If false, its level is foretold
        from the earlier dates, and so a drought counts too.
    level : float
        The share of unchanged cells that may be off on one date.
    confirm : int
        So many clear dates in a row must be off in the same way to make a change.
    progress : bool, optional

    Returns
    -------
    Dataset
        On the dates from `since` on, in order: `expected`, its `std_error`, and the `score`, which
        is ``(data - expected) / std_error``. Cells under cloud have no score. Over the grid:
        `changed_on`, the first date of each pixel's first change, or NaT, and `change`, its mean
        size on the dates that confirmed it. It is lazy if the data is.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> rng = np.random.default_rng(0)
    >>> values = rng.normal(size=(20, 20)) + 0.1 * rng.normal(size=(24, 20, 20))
    >>> values[20:, 5:9, 5:9] -= 2
    >>> months = {"time": xr.date_range("2023-01", periods=24, freq="MS")}
    >>> alerts = xr.DataArray(values, months, ("time", "y", "x")).lattice.anomalies(since="2024-06")
    >>> str(alerts.changed_on[6, 6].values)[:10], round(float(alerts.change[6, 6]))
    ('2024-09-01', -2)
    """
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level={level!r} is not valid. Pass a share between 0 and 1, as 0.01.")
    if isinstance(confirm, bool) or not isinstance(confirm, Integral) or confirm < 1:
        raise ValueError(f"confirm={confirm!r} is not valid. Pass a number of dates from 1 up.")
    stack = _read(data, joint)
    raster, order, dim = stack.raster, stack.order, stack.dims[0]
    assert order.layout.times is not None
    step = len(order.stored) // order.sizes[0]
    positions, times = order.stored[::step] // step, order.layout.times[::step]
    coordinate = time_coordinate(raster.source, dim)
    assert coordinate is not None
    first = _first_watched(coordinate[positions], since)
    moments = moment_numbers(times, are_dates=bool(order.layout.cycles), like=times[:first])
    monitor = Monitor(times, moments, order.layout.cycles, first, bool(local), level, confirm)
    job = Watch(RasterStack.of(raster, "constant", None).frame, order, monitor)
    outputs = run_job(
        job, {VALUES: raster.values}, lazy=raster.lazy, dtype=raster.dtype, progress=progress
    )

    before, unit = [slice(None)] * len(stack.separate_dims), label.units_of(data)
    about = {
        "expected": label.described("value that was expected", unit),
        "std_error": label.described("standard error of the expected value", unit),
        "score": label.described("departure from the expected value, in standard errors"),
    }
    watched = part_of(stack, {dim: positions[first:]})
    variables = {k: label.on_grid(watched, outputs[k][*before, :-1], k, about[k]) for k in about}
    numbers = outputs["std_error"][*before, -1, *[0] * (len(stack.dims) - 1), ...]
    dates = _dates_at(numbers, coordinate.values[positions])
    variables["changed_on"] = label.on_grid(
        part_of(stack, dict.fromkeys(stack.dims, 0)), dates, "changed_on",
        label.described("first date of the change"),
    )  # fmt: skip
    variables["change"] = label.on_grid(
        part_of(stack, {dim: 0}), outputs["expected"][*before, -1], "change",
        label.described("size of the change", unit),
    )  # fmt: skip
    return xr.Dataset(variables)


def _read(data: xr.DataArray, joint: Joint) -> JointRaster:
    dim = time_dim_of(data, "anomalies")
    others: list[Hashable] = [d for d in joint_names(joint) if is_joint(joint) and d != dim]
    stack = read_joint(data, True if joint is True else [dim, *others], None, None)
    if not stack.over_time or stack.raster.n_cells < LEAST_PIXELS:
        raise ValueError(
            f"anomalies judges a pixel against its scene, which needs {LEAST_PIXELS} pixels or "
            f"more, and the data has the sizes {dict(data.sizes)}. Pass a stack of rasters."
        )
    return stack


def _first_watched(times: xr.DataArray, since: Any) -> int:
    """Return how many of these increasing times come before `since`."""
    first = len(times) - int(dates_from(times, since, "since").sum())
    start, end = (str(time)[:10] for time in times.values[[0, -1]])
    if first == len(times):
        raise ValueError(
            f"since={since!r} is after the last date, {end}. Pass a date that the data reaches."
        )
    if first < LEAST_DATES:
        raise ValueError(
            f"since={since!r} leaves {first} earlier dates, as the data begins on {start}. It "
            f"takes at least {LEAST_DATES} to learn what is usual. Pass a later date, or more past."
        )
    return first


def _dates_at(numbers: Any, dates: Array) -> Any:
    """Return the dates with these numbers, of which −1 stands for none."""
    dates = dates.astype(float) if dates.dtype.kind in "iu" else dates
    table = np.append(dates, np.array(["NaT" if dates.dtype.kind in "Mm" else np.nan], dates.dtype))
    pick = functools.partial(np.take, table)
    return xr.apply_ufunc(
        pick, xr.DataArray(numbers).astype(int), dask="parallelized",
        output_dtypes=[table.dtype],
    ).data  # fmt: skip
