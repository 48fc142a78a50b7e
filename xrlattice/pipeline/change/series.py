"""A stack that is read for the series of its pixels, and the windows that hold them whole."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.labelled.inputs.joint import JointRaster
from xrlattice.labelled.inputs.times import times_along
from xrlattice.labelled.raster.read import Raster
from xrlattice.tiling import spans
from xrlattice.tiling.subsample import window_shape
from xrlattice.tiling.tiles import Extent, Tiling


def time_dim_of(data: xr.DataArray, title: str) -> Hashable:
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"{title} got a {type(data).__name__}. Pass one DataArray over time.")
    timed = {dim: timing for dim in data.dims if (timing := times_along(data, dim))}
    dated = [dim for dim, (_, cycles) in timed.items() if cycles] or list(timed)
    if len(dated) != 1:
        raise ValueError(
            f"{title} needs one dim of time, and of {data.dims} it finds {tuple(dated)}. Give one "
            "dim a coordinate of dates, and select along any other."
        )
    return dated[0]


def regions_of(shape: Sequence[int], cells: int) -> Tiling:
    """Cut a grid into regions of about equal size, and of at most so many cells."""
    sides = window_shape(tuple(shape), cells)
    edges = [
        np.linspace(0, size, -(-size // side) + 1).round().astype(int).tolist()
        for size, side in zip(shape, sides, strict=True)
    ]
    extents = [[Extent(span, span, span) for span in spans.spans_of(own)] for own in edges]
    return Tiling(extents, sides, (None,) * len(sides), (None,) * len(sides), 1)


def across_dates(regions: Tiling, sizes: Sequence[int], slots: int) -> Tiling:
    """Put dims of these `sizes` in front. The outputs have so many `slots` for the dates."""
    tiling = regions.across(*sizes)
    dates = [Extent((0, sizes[0]), (0, slots), (0, slots))]
    return dataclasses.replace(tiling, extents=[dates, *tiling.extents[1:]])


def part_of(stack: JointRaster, positions: Mapping[Hashable, Any]) -> Raster:
    """Return the raster at some positions along its stack dims, by which to label a result."""
    raster = stack.raster
    part = raster.source.isel(positions, drop=True)
    dims = tuple(dim for dim in raster.stack_dims if dim in part.dims)
    return dataclasses.replace(
        raster, source=part, stored=raster.stored.isel(positions), stack_dims=dims
    )
