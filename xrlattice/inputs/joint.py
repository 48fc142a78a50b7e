"""`joint=`: which stack dims are modelled together, and the date and variable of each layer."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.inputs import options
from xrlattice.inputs.options import Covariates
from xrlattice.inputs.variables import decoded
from xrlattice.joint.layout import LayerOrder, Layout
from xrlattice.observations.frame import VALUES
from xrlattice.raster.dims import Dims, lattice_dims, role_of
from xrlattice.raster.grid import Boundary, numeric
from xrlattice.raster.read import Layer, Raster, read_raster

Joint = Hashable | Sequence[Hashable] | None

# A dim of one of these names is time even if its labels are plain numbers, or it has none.
_TIME_NAMES = {"time", "t", "date", "datetime", "year", "month", "week", "day", "hour", "step"}
# Days in a year, by calendar.
_YEARS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0}
_GREGORIAN_YEAR = 365.2425
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d|$)")


def is_joint(joint: Joint) -> bool:
    return joint is not None and joint is not False


def joint_names(joint: Joint) -> tuple[Hashable, ...]:
    return tuple(joint) if isinstance(joint, Iterable) and not isinstance(joint, str) else (joint,)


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


def _order(data: xr.DataArray, dims: Sequence[Hashable]) -> tuple[tuple[Hashable, ...], LayerOrder]:
    """The dims with time, or else the longest, first. The user's order of dims plays no part."""
    timed = {dim: found for dim in dims if (found := times_along(data, dim))}
    dims = sorted(
        dims, key=lambda d: (d not in timed, not timed.get(d, (0, ()))[1], -data.sizes[d], str(d))
    )
    sizes = tuple(data.sizes[dim] for dim in dims)
    stored = np.arange(math.prod(sizes))
    dates, variables = np.divmod(stored, math.prod(sizes[1:]))
    if not timed:
        return tuple(dims), LayerOrder(sizes, stored, Layout(dates, stored))
    times, cycles = timed[dims[0]]
    if count := int(np.count_nonzero(~np.isfinite(times))):
        raise ValueError(
            f"{count} of the times along {dims[0]!r} are missing, and joint= needs the time of "
            "every layer. Drop those layers, or give them their times."
        )
    stored = np.argsort(times[dates], kind="stable")
    layout = Layout(dates, variables, times[dates[stored]], cycles)
    return tuple(dims), LayerOrder(sizes, stored, layout)


@dataclasses.dataclass(frozen=True)
class JointRaster:
    """A raster whose stack dims end with the joint `dims`."""

    raster: Raster
    dims: tuple[Hashable, ...]
    order: LayerOrder
    covariates: Mapping[str, Layer] = dataclasses.field(default_factory=dict)

    @property
    def layers(self) -> dict[str, Layer]:
        """The data and the covariates, by the names that a job knows."""
        named = zip(self.order.covariates, self.covariates.values(), strict=True)
        return {VALUES: self.raster.values, **dict(named)}

    def with_covariates(self, covariates: Covariates) -> JointRaster:
        if isinstance(covariates, Mapping):
            covariates = {k: self._on_dates(own, k) for k, own in covariates.items()}
        layers, first = options.read_covariates(self.raster, covariates), len(self.separate_dims)
        sizes = {
            f"covariate.{name}": layer.stored.shape[first : first + len(self.dims)]
            for name, layer in layers.items()
        }
        order = self.order.with_covariates(sizes) if sizes else self.order
        return dataclasses.replace(self, order=order, covariates=layers)

    def _on_dates(self, covariate: Any, name: Hashable) -> Any:
        """Each of its own dates goes to the nearest of the data's, and the others get none."""
        if not (self.over_time and isinstance(covariate, xr.DataArray)):
            return covariate
        dim = self.dims[0]
        if covariate.sizes.get(dim, 1) == 1 or not any(
            own.dims == (dim,) for own in covariate.coords.values()
        ):
            return covariate
        ours, theirs = times_along(self.raster.source, dim), times_along(covariate, dim)
        if ours is None or theirs is None:
            return covariate
        if ours[1] != theirs[1]:
            raise ValueError(
                f"The times of the covariate {name!r} are of another kind or calendar than the "
                "data's. Convert them, as with .convert_calendar()."
            )
        apart = np.abs(np.subtract.outer(ours[0], theirs[0])).min()
        if apart > np.ptp(ours[0]):
            warn(
                f"No date of the covariate {name!r} is near any of the data's, so only its nearest "
                "one is used. Check its dates, or pass it without a time dim."
            )
        positions = np.arange(len(ours[0]))
        if not np.array_equal(ours[0], theirs[0]):
            found = nearest(theirs[0], ours[0])
            positions = np.where(nearest(ours[0], theirs[0][found]) == positions, found, -1)
        return at_positions(decoded(covariate, f"The covariate {name!r}"), dim, positions)

    @property
    def separate_dims(self) -> tuple[Hashable, ...]:
        return tuple(dim for dim in self.raster.stack_dims if dim not in self.dims)

    @property
    def separate_shape(self) -> tuple[int, ...]:
        return self.raster.stack_shape[: len(self.separate_dims)]

    @property
    def over_time(self) -> bool:
        return self.order.layout.times is not None

    @classmethod
    def of(cls, raster: Raster, dims: Sequence[Hashable]) -> JointRaster:
        options.require_stationary_boundary(raster.grid)
        dims, order = _order(raster.source, dims)
        stack_dims = (*(dim for dim in raster.stack_dims if dim not in dims), *dims)
        values = Layer.of(raster.stored, raster.values.decoder, raster.grid, stack_dims)
        return cls(dataclasses.replace(raster, stack_dims=stack_dims, values=values), dims, order)


def read_joint(data: xr.DataArray, joint: Joint, dims: Dims, boundary: Boundary) -> JointRaster:
    if joint is True or not isinstance(data, xr.DataArray):
        raster = read_raster(data, dims, boundary)
        if not raster.stack_dims:
            raise ValueError(
                f"joint=True needs a stack dim, and all the dims {data.dims} are the lattice's. "
                "Stack several dates or bands with xarray.concat, or leave joint= out."
            )
        return JointRaster.of(raster, raster.stack_dims)
    names = joint_names(joint)
    lattice = [d for d in data.dims if role_of(data, d)] if dims is None else joint_names(dims)
    stack = [dim for dim in data.dims if dim not in lattice]
    if not names or any(name not in stack for name in names) or len(set(names)) < len(names):
        raise ValueError(
            f"joint={joint!r} is not valid: it names stack dims, each once, and those of the data "
            f"are {tuple(stack)}. "
            + ("Name some of them, or pass True for all." if stack else "Leave joint= out.")
        )
    if len(names) == data.ndim:
        raise ValueError(f"joint={joint!r} leaves no dim for the lattice. Name fewer.")
    layer = data.isel(dict.fromkeys(names, slice(1))).squeeze(names) if data.size else data
    return JointRaster.of(read_raster(data, lattice_dims(layer, dims), boundary), names)


def refuse(**given: Any) -> None:
    """Refuse the options, by name, that are true: those which were set and joint= cannot honour."""
    remedies = {
        "trend": "each layer has a free constant mean, and takes its trend from the others",
        "tiles": "one model serves the whole scene, and a large stack is cut up by itself",
    }
    for name, is_set in given.items():
        if is_set:
            remedy = remedies.get(name, "that is for the model of a single layer")
            raise ValueError(f"{name}= cannot be used with joint=: {remedy}. Leave {name}= out.")
