"""Turn a task's blended outputs, on the model's scale, into results in the data's units.

The way back is not linear, so it comes after windows are blended. Arrays are numpy's or dask's.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.models.observations.transform import Transform
from xrlattice.pipeline.fill import totals
from xrlattice.scoring import predictive

Outputs = Mapping[str, Any]


def _cellwise(function: Callable[..., Any], count: int, dtype: Any, *arrays: Any) -> Any:
    """Apply a function that has `count` results of this dtype, chunk by chunk to lazy arrays."""
    return xr.apply_ufunc(
        function,
        *(xr.Variable([f"dim_{k}" for k in range(-a.ndim, 0)], a) for a in arrays),
        output_core_dims=[()] * count,
        dask="parallelized",
        output_dtypes=[dtype] * count,
    )


def _rounded(values: Array, low: float, high: float, dtype: Any) -> Array:
    """Cast values to a dtype, and keep them within bounds that it may not hold exactly."""
    with np.errstate(over="ignore"):
        least, most, values = (np.asarray(value).astype(dtype) for value in (low, high, values))
    least = np.nextafter(least, most) if float(least) < low else least
    most = np.nextafter(most, least) if float(most) > high else most
    return values.clip(least, most)


def _of_cells(
    transform: Transform, level: float, dtype: Any, centre: Array, scale: Array, modelled: Array
) -> tuple[Array, ...]:
    out = [array.astype(dtype) for array in (np.where(modelled, 0, centre), scale, centre, centre)]
    centre, scale = centre[modelled].astype(float), scale[modelled].astype(float)
    if transform.is_identity:
        out[0][modelled] = centre
    else:
        mean, out[1][modelled], _ = predictive.moments(transform, centre, scale)
        out[0][modelled] = _rounded(mean, *transform.support, dtype)
    for end, sign in zip(out[2:], (-1, 1), strict=True):
        ends = transform.backward(centre + sign * predictive.normal_point(level) * scale)
        end[modelled] = _rounded(ends, *transform.support, dtype)
    return tuple(out)


def of_cells(
    outputs: Outputs,
    transform: Transform,
    level: float | None,
    dtype: Any,
) -> dict[str, Any]:
    """Turn the outputs of `Krige` into a `prediction` and a `std_error` in the data's units.

    With a transform or a `level`, there are `lower` and `upper` too.
    """
    centre, scale = outputs["prediction"], outputs["std_error"]
    if transform.is_identity and level is None:
        return {"prediction": centre.astype(dtype), "std_error": scale.astype(dtype)}
    work = functools.partial(_of_cells, transform, level or predictive.DEFAULT_LEVEL, dtype)
    variables = _cellwise(work, 4, dtype, centre, scale, outputs["modelled"])
    return dict(
        zip(("prediction", "std_error", "lower", "upper"), (v.data for v in variables), strict=True)
    )


def _backward(transform: Transform, dtype: Any, values: Array, modelled: Array) -> Array:
    back = _rounded(transform.backward(values.astype(float)), *transform.support, dtype)
    return np.where(modelled > 0, back, values.astype(dtype))


def of_values(values: Any, modelled: Any, transform: Transform, dtype: Any) -> Any:
    """Take draws or medians back to the data's units, in the cells that are `modelled`.

    Only those are on the model's scale.
    """
    return _cellwise(
        functools.partial(_backward, transform, dtype), 1, dtype, values, modelled
    ).data


def _of_totals(
    transform: Transform, level: float, mean: bool, dtype: Any, *sums: Array
) -> tuple[Array, ...]:
    count, gaps, variance, observed, filled, *parts = sums
    if parts:
        variance = predictive.variance_of_total(variance, np.array(parts[:2]), np.array(parts[2:]))
    deviation, gaps = np.sqrt(np.maximum(variance, 0)), np.where(gaps > 0, gaps, 1)
    ends = gaps * predictive.interval_of_mean(transform, filled / gaps, deviation / gaps, level)
    divisor = np.where(count > 0, count if mean else 1, np.nan)
    value, lower, upper = (observed + np.array([filled, *ends])) / divisor
    support = transform.support if mean else (-np.inf, np.inf)
    value, lower, upper = (_rounded(array, *support, dtype) for array in (value, lower, upper))
    return value, (deviation / divisor).astype(dtype), lower, upper


def of_totals(
    sums: Outputs, transform: Transform, level: float | None, how: str, dtype: Any
) -> dict[str, Any]:
    """Turn the outputs of `Totals` into each zone's `value` and `std_error`.

    With a transform or a `level`, there are `lower` and `upper` too.
    """
    variance = sums["variance"] + (sums["shared"] ** 2).sum(axis=0)
    plain = transform.is_identity
    parts = [sums[name] for name in ("observed", "filled", *totals.DEVIATIONS * (not plain))]
    work = functools.partial(
        _of_totals, transform, level or predictive.DEFAULT_LEVEL, how == "mean", dtype
    )
    variables = _cellwise(work, 4, dtype, sums["weight"], sums["gap_weight"], variance, *parts)
    names = ("value", "std_error", "lower", "upper")[: 2 if plain and level is None else 4]
    return dict(zip(names, (variable.data for variable in variables), strict=False))
