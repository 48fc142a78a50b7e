"""The regular grid under a DataArray, oriented so that coordinates increase."""

from __future__ import annotations

import dataclasses
import datetime
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.raster import georeference
from xrlattice.labelled.raster.dims import Dims, is_longitude, lattice_dims, role_of

Boundary = str | Mapping[Any, str] | None
BOUNDARIES = ("plane", "torus", "dirichlet", "neumann")

# Rounded coordinates, Gaussian latitudes and calendar months pass; a dropped row does not.
_MAX_DRIFT = 0.25
# One dropped cell among three already puts a step a third off the mean.
_MAX_STEP_ERROR = 0.3
# Calendar months differ from their mean by 8%. More than this must be explained by rounding.
_QUIET_STEP_ERROR = 0.1
# No longitude lies further out, however often it has been rolled or unwrapped.
_MAX_DEGREES = 720


@dataclasses.dataclass(frozen=True)
class Axis:
    """An `Axis` is one lattice dim. Cell i of the oriented grid is centred at ``start + i * step``.

    Attributes
    ----------
    flipped : the cells are stored in the opposite order
    closed : the stored cells end with a repeat of the first, as 360° repeats 0°, and `size`
        leaves it out
    cyclic : it is a longitude that spans the globe and wraps
    """

    dim: Hashable
    size: int
    start: float = 0.0
    step: float = 1.0
    flipped: bool = False
    labelled: bool = False
    boundary: str = "plane"
    cyclic: bool = False
    closed: bool = False
    units: str = ""

    @property
    def positions(self) -> Array:
        return self.start + self.step * np.arange(self.size)

    @property
    def centre(self) -> float:
        return self.start + self.step * (self.size - 1) / 2

    @property
    def stored_start(self) -> float:
        return self.start + self.step * (self.size - 1) * self.flipped

    @property
    def stored_step(self) -> float:
        return -self.step if self.flipped else self.step


@dataclasses.dataclass(frozen=True)
class Grid:
    """A `Grid` holds the axes of a lattice, and the directions in which they run on the map.

    `basis` has as columns the map (x, y) of one step along each of the last two axes.
    """

    axes: tuple[Axis, ...]
    basis: tuple[tuple[float, ...], ...]

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(axis.dim for axis in self.axes)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(str(axis.dim) for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def flips(self) -> tuple[slice, ...]:
        """The slices that take an array from stored to oriented order, or back."""
        return tuple(slice(None, None, -1 if axis.flipped else None) for axis in self.axes)

    @property
    def boundary(self) -> tuple[str, ...]:
        return tuple(axis.boundary for axis in self.axes)

    @property
    def cell_size(self) -> tuple[float, ...]:
        steps = [axis.step for axis in self.axes]
        return tuple(steps if len(steps) < 2 else [*steps[:-2], *map(math.hypot, *self.basis)])

    @property
    def cell_volume(self) -> float:
        steps = [axis.step for axis in self.axes]
        return (
            steps[0] if len(steps) < 2 else math.prod(steps[:-2]) * abs(np.linalg.det(self.basis))
        )


def numeric(coordinate: xr.DataArray) -> Array | None:
    """Return a coordinate as floats, or None if its labels are not positions.

    Dates become days since 1970.
    """
    values = coordinate.values
    if isinstance(coordinate.dtype, pd.DatetimeTZDtype):  # under pandas 2 its values are integers
        values = coordinate.to_index().to_numpy()
    if (
        values.dtype.kind == "O"
        and values.size
        and isinstance(values[0], datetime.date | pd.Period)
    ):
        dates = pd.Index(values)
        dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
        values = pd.to_datetime(dates, utc=True).tz_localize(None).to_numpy()
    if values.dtype.kind in "iuf":
        return values.astype(float)
    if values.dtype.kind == "M":
        values = values - np.datetime64("1970-01-01")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    if values.size and hasattr(values[0], "calendar"):
        epoch = values[0].replace(
            year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0
        )
        return np.array([(value - epoch).total_seconds() / 86400 for value in values])
    return None


def _is_regular(values: Array) -> bool:
    steps = np.diff(values)
    step = (values[-1] - values[0]) / len(steps)
    drift = values - values[0] - step * np.arange(len(values))
    even = np.abs(steps - step).max() < _MAX_STEP_ERROR * abs(step)
    return bool(even and np.ptp(drift) <= 2 * _MAX_DRIFT * abs(step))


def _rounding(values: Array, dtype: Any) -> float:
    """Return the unit of the last decimal or binary place that coordinates may be rounded to."""
    largest = np.abs(values).max()
    binary = (
        float(np.spacing(np.float32(largest))) if (values.astype("f4") == values).all() else 0.0
    )
    error = max(binary, 1e-12 * largest) if dtype == np.float32 else 1e-12 * largest
    places = [10.0**-k for k in range(10) if np.abs(values - values.round(k)).max() <= error]
    return max(places, default=0.0) + binary


def _refuse_split_window(dim: Hashable, values: Array) -> None:
    """Refuse longitudes that belong to a window across the seam, but are out of order.

    Sorting by longitude puts the two halves of such a window in the wrong order.
    """
    for west in (0, -180):
        if _is_regular(np.sort((values - west) % 360)) and np.ptp(values) > 180:
            moved = f"da[{dim!r}] % 360" if west == 0 else f"(da[{dim!r}] + 180) % 360 - 180"
            raise ValueError(
                f"The longitudes of {dim!r} are those of a window across {180 + west}°, but they "
                "are not sorted from its west to its east edge. A lattice needs its cells in "
                f"order. Use da.assign_coords({{{dim!r}: {moved}}}).sortby({dim!r})."
            )


def _require_regular(dim: Hashable, values: Array, dtype: Any) -> None:
    steps = np.diff(values)
    usual = np.median(steps)
    worst = int(np.argmax(np.abs(steps - usual)))
    fault = (
        f"the step from {values[worst]:.10g} to {values[worst + 1]:.10g} is {steps[worst]:.6g}, "
        f"where {usual:.6g} is usual"
    )
    if _is_regular(values):
        uneven = np.abs(steps / steps.mean() - 1).max() > _QUIET_STEP_ERROR
        if uneven and np.ptp(steps) > 1.01 * _rounding(values, dtype):
            warn(
                f"The coordinates of {dim!r} are not evenly spaced: {fault}. The cells are taken "
                "as equal. Use .interp() to resample, or assign even coordinates if they are so."
            )
        return
    unsorted = (steps > 0).any() and (steps < 0).any()
    remedy = (
        f"Sort them with .sortby({dim!r})."
        if unsorted
        else "Use .reindex() to put dropped cells back as gaps, or .interp() to resample."
    )
    raise ValueError(
        f"The coordinates of {dim!r} are not {'sorted' if unsorted else 'evenly spaced'}: {fault}. "
        f"A lattice needs a regular grid. {remedy}"
    )


def _read_axis(data: xr.DataArray, dim: Hashable, boundary: str | None) -> Axis:
    size = data.sizes[dim]
    if not size:
        raise ValueError(
            f"The raster is empty: {dim!r} has length 0. Check the selection; on a descending "
            "coordinate a slice runs from high to low."
        )
    values = numeric(data[dim]) if dim in data.coords else None
    if values is None:
        return Axis(dim, size, boundary=boundary or "plane")
    longitude = is_longitude(data, dim, georeference.is_geographic(data))
    longitude = longitude and bool(np.abs(values).max() <= _MAX_DEGREES)
    stored = values
    if longitude and size > 2:
        values = np.unwrap(values, period=360)  # across the date line, or after a roll
    step = 1.0
    if size > 1:
        if longitude and not _is_regular(values):
            _refuse_split_window(dim, stored)
        _require_regular(dim, values, data[dim].dtype)
        step = (values[-1] - values[0]) / (size - 1)
    closed = longitude and size > 3 and abs(abs(step) * (size - 1) - 360) < _MAX_DRIFT * abs(step)
    cyclic = closed or (
        longitude and size > 2 and abs(abs(step) * size - 360) < _MAX_DRIFT * abs(step)
    )
    boundary = boundary or ("torus" if cyclic else "plane")
    cyclic, closed = cyclic and boundary == "torus", closed and boundary == "torus"
    size -= bool(closed)
    units = "days" if data[dim].dtype.kind in "MmO" else str(data[dim].attrs.get("units", ""))
    return Axis(
        dim,
        size,
        start=float(min(values[0], values[size - 1])),
        step=float(abs(step)),
        flipped=bool(step < 0),
        labelled=True,
        boundary=boundary,
        cyclic=bool(cyclic),
        closed=bool(closed),
        units=units,
    )


def boundaries(boundary: Boundary, dims: tuple[Hashable, ...]) -> list[str | None]:
    """Return the boundary asked for along each dim, with None where it is left to the default."""
    given = boundary if isinstance(boundary, Mapping) else dict.fromkeys(dims, boundary)
    for dim, kind in given.items():
        if dim not in dims:
            raise ValueError(f"boundary= names {dim!r}, but the lattice dims are {dims}.")
        if kind is not None and kind not in BOUNDARIES:
            raise ValueError(f"boundary={kind!r} is not known. Use one of {BOUNDARIES}.")
    return [given.get(dim) for dim in dims]


def x_comes_first(data: xr.DataArray, dims: tuple[Hashable, ...]) -> bool:
    """Return whether the last two lattice dims are in the order (x, y)."""
    return role_of(data, dims[-2]) == "x" or role_of(data, dims[-1]) == "y"


def read_grid(data: xr.DataArray, dims: Dims, boundary: Boundary) -> Grid:
    names = lattice_dims(data, dims)
    axes = [
        _read_axis(data, *pair) for pair in zip(names, boundaries(boundary, names), strict=True)
    ]
    if len(axes) < 2:
        return Grid(tuple(axes), ())
    y, x = (-1, -2) if x_comes_first(data, names) else (-2, -1)
    basis = np.zeros((2, 2))
    basis[0, x], basis[1, y] = axes[x].step, axes[y].step
    transform = georeference.stored_transform(data)
    spatial = role_of(data, names[x]) == "x" and role_of(data, names[y]) == "y"
    if transform is not None and spatial and np.linalg.det(transform[:, :2]):
        for k, column in ((x, transform[:, 0]), (y, transform[:, 1])):
            if not axes[k].labelled:
                basis[:, k] = column
            elif axes[k].size == 1:
                basis[:, k] = np.abs(column)
                axes[k] = dataclasses.replace(axes[k], step=float(np.hypot(*column)))
    return Grid(tuple(axes), tuple(map(tuple, basis.tolist())))
