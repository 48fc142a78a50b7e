"""The times along a dim of a DataArray, and how those of two rasters are matched."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.inputs.variables import decoded
from xrlattice.labelled.raster.grid import numeric

# A dim of one of these names is time even if its labels are plain numbers, or it has none.
_TIME_NAMES = {"time", "t", "date", "datetime", "year", "month", "week", "day", "hour", "step"}
# Days in a year, by calendar.
_YEARS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0}
_GREGORIAN_YEAR = 365.2425
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d|$)")


def _parsed(coordinate: xr.DataArray) -> xr.DataArray:
    """As dates, if it is ISO text."""
    texts = [own.decode() if isinstance(own, bytes) else own for own in coordinate.values.tolist()]
    if not all(isinstance(own, str) and _ISO_DATE.match(own) for own in texts):
        return coordinate
    try:
        dates = pd.to_datetime(texts, format="ISO8601", utc=True).tz_localize(None)
        return xr.DataArray(dates.to_numpy(), dims=coordinate.dims, name=coordinate.name)
    except ValueError:  # such as 30 February, in another calendar
        return coordinate


def time_coordinate(data: xr.DataArray, dim: Hashable) -> xr.DataArray | None:
    """Another coordinate along the dim counts only if the dim's own is no time."""
    named = str(dim).lower() in _TIME_NAMES or data[dim].attrs.get("axis") == "T"
    own = [c for _, c in sorted(data.coords.items(), key=lambda c: c[0] != dim) if c.dims == (dim,)]
    if named and dim in data.coords and data[dim].dtype.kind in "iuf":
        own = []
    for coordinate in map(_parsed, own):
        if coordinate.dtype.kind in "OMm" and numeric(coordinate) is not None:
            return coordinate
    if named and numeric(data[dim]) is None:
        return xr.DataArray(np.arange(data.sizes[dim]), dims=[dim], name=dim)
    return data[dim] if named else None


def times_along(data: xr.DataArray, dim: Hashable) -> tuple[Array, tuple[float, ...]] | None:
    """The time of each position, and the lengths of a day and a year if it is a date."""
    coordinate = time_coordinate(data, dim)
    if coordinate is None or (times := numeric(coordinate)) is None:
        return None
    if coordinate.dtype.kind in "iuf":
        return times, ()
    calendar = getattr(coordinate.values[0], "calendar", None)
    return times, (1.0, _YEARS.get(str(calendar), _GREGORIAN_YEAR))


def nearest(times: Array, wanted: Array) -> Array:
    """For each wanted time, the position of the nearest of the others."""
    known, firsts = np.unique(times, return_index=True)
    return np.asarray(firsts[np.searchsorted((known[1:] + known[:-1]) / 2, wanted)])


def at_positions(data: xr.DataArray, dim: Hashable, positions: Array) -> xr.DataArray:
    """With NaN or false at those of −1, and without the coordinates along the dim."""
    along = [name for name, coordinate in data.coords.items() if dim in coordinate.dims]
    taken = data.drop_vars(along).isel({dim: np.maximum(positions, 0)})
    if (positions >= 0).all():
        return taken
    missing = taken.dtype.type(np.nan if taken.dtype.kind == "f" else 0)
    return taken.copy(data=taken.variable.where(xr.Variable([dim], positions >= 0), missing).data)


def _mutually_nearest(ours: Array, theirs: Array) -> Array:
    """Return for each of our times the place of their nearest, or −1 if that has a nearer one."""
    found = nearest(theirs, ours)
    return np.where(nearest(ours, theirs[found]) == np.arange(len(ours)), found, -1)


def on_dates_of(
    data: xr.DataArray, dim: Hashable, other: xr.DataArray, name: Hashable, added: Array | None
) -> xr.DataArray:
    """Each date of an `other`, a covariate, goes to the nearest of the data's. Others get none.

    The dates that `times=` has `added` get only those that the data's own have left.
    """
    if other.sizes.get(dim, 1) == 1 or not any(own.dims == (dim,) for own in other.coords.values()):
        return other
    ours, theirs = times_along(data, dim), times_along(other, dim)
    if ours is None or theirs is None:
        return other
    if ours[1] != theirs[1]:
        raise ValueError(
            f"The times of the covariate {name!r} are of another kind or calendar than the "
            "data's. Convert them, as with .convert_calendar()."
        )
    apart = np.abs(ours[0] - theirs[0][nearest(theirs[0], ours[0])]).min()
    if apart > np.ptp(ours[0]):
        warn(
            f"No date of the covariate {name!r} is near any of the data's, so only its nearest "
            "one is used. Check its dates, or pass it without a time dim."
        )
    positions = np.arange(len(ours[0]))
    if not np.array_equal(ours[0], theirs[0]):
        given = positions if added is None else positions[~added]
        of_all, positions = _mutually_nearest(ours[0], theirs[0]), np.full(len(positions), -1)
        positions[given] = _mutually_nearest(ours[0][given], theirs[0])
        if added is not None:
            positions = np.where(added & ~np.isin(of_all, positions), of_all, positions)
    return at_positions(decoded(other, f"The covariate {name!r}"), dim, positions)
