"""The times along a dim of a DataArray, and how those of two rasters are matched."""

from __future__ import annotations

import re
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.inputs.variables import decoded
from xrlattice.labelled.raster.grid import numeric

# A dim of one of these names is time even if its labels are plain numbers, or it has none.
_TIME_NAMES = {"time", "t", "date", "datetime", "year", "month", "week", "day", "hour", "step"}
# A year has so many days in each of these calendars.
_YEARS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0}
_GREGORIAN_YEAR = 365.2425
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d|$)")


def _parsed(coordinate: xr.DataArray) -> xr.DataArray:
    """Return a coordinate as dates if it is ISO text, and otherwise as it is."""
    texts = [
        item.decode() if isinstance(item, bytes) else item for item in coordinate.values.tolist()
    ]
    if not all(isinstance(item, str) and _ISO_DATE.match(item) for item in texts):
        return coordinate
    try:
        dates = pd.to_datetime(texts, format="ISO8601", utc=True).tz_localize(None)
        return xr.DataArray(dates.to_numpy(), dims=coordinate.dims, name=coordinate.name)
    except ValueError:  # such as 30 February, in another calendar
        return coordinate


def time_coordinate(data: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    """Return the coordinate that gives the times along a dim, or None if the dim is not time.

    Another coordinate along the dim counts only if the dim's own is no time.
    """
    named = str(dim).lower() in _TIME_NAMES or data[dim].attrs.get("axis") == "T"
    candidates = [
        c for _, c in sorted(data.coords.items(), key=lambda c: c[0] != dim) if c.dims == (dim,)
    ]
    if named and dim in data.coords and data[dim].dtype.kind in "iuf":
        candidates = []
    for coordinate in map(_parsed, candidates):
        if coordinate.dtype.kind in "OMm" and numeric(coordinate) is not None:
            return coordinate
    if named and numeric(data[dim]) is None:
        return xr.DataArray(np.arange(data.sizes[dim]), dims=[dim], name=dim)
    return data[dim] if named else None


def times_along(data: xr.DataArray, dim: Hashable) -> tuple[Array, tuple[float, ...]] | None:
    """Return the time of each position along a dim and the lengths of its cycles, or else None.

    For dates the times are in days, and the cycles are a day and a year. Plain numbers have none.
    """
    coordinate = time_coordinate(data, dim)
    if coordinate is None or (times := numeric(coordinate)) is None:
        return None
    if coordinate.dtype.kind in "iuf":
        return times, ()
    calendar = getattr(coordinate.values[0], "calendar", None)
    return times, (1.0, _YEARS.get(str(calendar), _GREGORIAN_YEAR))


def nearest(times: Array, wanted: Array) -> Array:
    """Return for each wanted time the position of the nearest among `times`."""
    known, firsts = np.unique(times, return_index=True)
    return np.asarray(firsts[np.searchsorted((known[1:] + known[:-1]) / 2, wanted)])


def at_positions(data: xr.DataArray, dim: Hashable, positions: Array) -> xr.DataArray:
    """Select these positions along a dim, with NaN or false where a position is −1.

    The coordinates along the dim are dropped.
    """
    along = [name for name, coordinate in data.coords.items() if dim in coordinate.dims]
    taken = data.drop_vars(along).isel({dim: np.maximum(positions, 0)})
    if (positions >= 0).all():
        return taken
    missing = taken.dtype.type(np.nan if taken.dtype.kind == "f" else 0)
    return taken.copy(data=taken.variable.where(xr.Variable([dim], positions >= 0), missing).data)


def _mutually_nearest(times: Array, candidates: Array) -> Array:
    """Return for each of `times` the position of the nearest candidate.

    It is −1 if that candidate lies nearer to another of the times.
    """
    positions = nearest(candidates, times)
    return np.where(nearest(times, candidates[positions]) == np.arange(len(times)), positions, -1)


def on_dates_of(
    data: xr.DataArray, dim: Hashable, covariate: xr.DataArray, name: Hashable, added: Array | None
) -> xr.DataArray:
    """Put a covariate on the data's dates.

    Each of its dates goes to the nearest of the data's, and the other dates get no values. The
    dates that `times=` has `added` get only those that the data's own have left.
    """
    if covariate.sizes.get(dim, 1) == 1 or not any(
        coord.dims == (dim,) for coord in covariate.coords.values()
    ):
        return covariate
    data_times, covariate_times = times_along(data, dim), times_along(covariate, dim)
    if data_times is None or covariate_times is None:
        return covariate
    if data_times[1] != covariate_times[1]:
        raise ValueError(
            f"The times of the covariate {name!r} are of another kind or calendar than the "
            "data's. Convert them, as with .convert_calendar()."
        )
    apart = np.abs(
        data_times[0] - covariate_times[0][nearest(covariate_times[0], data_times[0])]
    ).min()
    if apart > np.ptp(data_times[0]):
        warn(
            f"No date of the covariate {name!r} is near any of the data's, so only its nearest "
            "one is used. Check its dates, or pass it without a time dim."
        )
    positions = np.arange(len(data_times[0]))
    if not np.array_equal(data_times[0], covariate_times[0]):
        given = positions if added is None else positions[~added]
        of_all, positions = (
            _mutually_nearest(data_times[0], covariate_times[0]),
            np.full(len(positions), -1),
        )
        positions[given] = _mutually_nearest(data_times[0][given], covariate_times[0])
        if added is not None:
            positions = np.where(added & ~np.isin(of_all, positions), of_all, positions)
    return at_positions(decoded(covariate, f"The covariate {name!r}"), dim, positions)


def dates_from(times: xr.DataArray, start: Any, name: str) -> Array:
    """Return which of these times are not before a `start`, which is the option of this `name`."""
    first = times.values[0]
    try:
        if times.dtype.kind == "M" and not isinstance(start, Real):
            stamp = pd.Timestamp(start)
            start = (stamp if stamp.tz is None else stamp.tz_convert(None)).to_datetime64()
        elif hasattr(first, "calendar") and not hasattr(start, "calendar"):
            start = xr.date_range(str(start), periods=1, calendar=first.calendar, use_cftime=True)[
                0
            ]
        return np.asarray(times.values >= start)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name}={start!r} cannot be compared with the data's times. Pass one like {first}."
        ) from None
