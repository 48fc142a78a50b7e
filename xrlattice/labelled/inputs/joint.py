"""`joint=`: which stack dims are modelled together, and the date and variable of each layer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.joint.layers.layout import LayerOrder, Layout
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.options import Covariates
from xrlattice.labelled.inputs.sensors import (
    along_time,
    coarse_grid,
    on_fine_grid,
    require_shared_time,
)
from xrlattice.labelled.inputs.times import on_dates_of, times_along
from xrlattice.labelled.raster.decode import Meaning
from xrlattice.labelled.raster.dims import Dims, lattice_dims, role_of
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import Layer, Raster, read_raster
from xrlattice.models.observations.frame import VALUES

Joint = Hashable | Sequence[Hashable] | None

# With fewer dates, any difference between them could be a lasting change.
_LEAST_DATES = 3


def is_joint(joint: Joint) -> bool:
    return joint is not None and joint is not False


def joint_names(joint: Joint) -> tuple[Hashable, ...]:
    return tuple(joint) if isinstance(joint, Iterable) and not isinstance(joint, str) else (joint,)


def _order(data: xr.DataArray, dims: Sequence[Hashable]) -> tuple[tuple[Hashable, ...], LayerOrder]:
    """Return the joint dims in their modelled order, and the order of their layers.

    A dim with time comes first, or else the longest. The user's order of dims plays no part.
    """
    timed = {dim: timing for dim in dims if (timing := times_along(data, dim))}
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
    """A `JointRaster` holds a raster whose stack dims end with the joint `dims`."""

    raster: Raster
    dims: tuple[Hashable, ...]
    order: LayerOrder
    covariates: Mapping[str, Layer] = dataclasses.field(default_factory=dict)
    sensors: Mapping[str, Sequence[Layer]] = dataclasses.field(default_factory=dict)
    """The dated covariates with coarser cells. Each has a layer of values and one of labels."""

    @property
    def layers(self) -> dict[str, Layer]:
        """The data and the covariates, by the names that a job knows."""
        named = zip(self.order.covariates, self.covariates.values(), strict=True)
        return {VALUES: self.raster.values, **dict(named)}

    def with_covariates(self, covariates: Covariates, added: Array | None = None) -> JointRaster:
        """Return the stack with these covariates, put on its dates.

        `added` marks any of those dates that `times=` added.
        """
        sensors = {}
        if isinstance(covariates, Mapping):
            covariates = dict(covariates)
            for name, covariate in list(covariates.items()):
                covariates[name], labels = self._on_own_cells(covariate, name, added)
                if labels is not None:
                    about = f"The covariate {name!r}"
                    sensors[str(name)] = tuple(
                        self.raster.align(a, about, Meaning.labels)
                        for a in (covariates.pop(name), labels)
                    )
        layers, first = options.read_covariates(self.raster, covariates), len(self.separate_dims)
        sizes = {
            f"covariate.{name}": layer.stored.shape[first : first + len(self.dims)]
            for name, layer in layers.items()
        }
        order = self.order.with_covariates(sizes) if sizes else self.order
        return dataclasses.replace(self, order=order, covariates=layers, sensors=sensors)

    def _on_own_cells(
        self, covariate: Any, name: Hashable, added: Array | None
    ) -> tuple[Any, xr.DataArray | None]:
        """Put a covariate on the stack's dates and cells.

        If it is a sensor, which has coarser cells and dates, also return the labels of its cells.
        """
        source, is_dated = self.raster.source, False
        if isinstance(covariate, xr.DataArray) and self.over_time:
            covariate = along_time(covariate, source, self.dims[0])
            is_dated = covariate.sizes.get(self.dims[0], 1) > 1
            if is_dated and coarse_grid(self.raster, covariate, name):
                require_shared_time(covariate, source, self.dims[0], name)
            covariate = on_dates_of(source, self.dims[0], covariate, name, added)
        if (grid := coarse_grid(self.raster, covariate, name)) is None:
            return covariate, None
        values, labels = on_fine_grid(self.raster, grid)
        return values, labels if is_dated else None

    @property
    def sensor_layers(self) -> dict[str, Layer]:
        """The values and the labels of the sensors, by the names that a job knows."""
        return {
            f"{kind}.{name}": layer
            for name, pair in self.sensors.items()
            for kind, layer in zip(("sensor", "labels"), pair, strict=True)
        }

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


def require_series(stack: JointRaster) -> None:
    """Refuse to denoise a stack in which the ground cannot be told from a date's own effect."""
    times = stack.order.layout.times
    if times is None:
        raise ValueError(
            f"denoise=True with joint= needs dates, and the joint dims {stack.dims} have none. "
            "Name the time dim in joint=, or leave joint= out to denoise each slice alone."
        )
    if (count := len(np.unique(times))) < _LEAST_DATES:
        raise ValueError(
            f"denoise=True with joint= needs at least {_LEAST_DATES} dates to tell the ground from "
            f"what one date saw, and the data has {count}. Pass more dates, or leave denoise= out."
        )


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
