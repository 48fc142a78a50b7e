"""The coordinates and georeferencing of a grid of blocks or tiles."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.families.base import Array
from xrlattice.raster import georeference, label
from xrlattice.raster.dims import role_of
from xrlattice.raster.grid import Axis
from xrlattice.raster.read import Raster


def block_centres(size: int, block: int) -> Array:
    """In stored cells. They are regular, also where the last block is partial."""
    return block * np.arange(-(-size // block)) + (block - 1) / 2


def _coordinate(source: xr.DataArray, axis: Axis, block: int) -> xr.Variable:
    old, centres = source[axis.dim], block_centres(axis.size, block)
    attrs = {
        key: value for key, value in old.attrs.items() if key not in ("bounds", "actual_range")
    }
    if not axis.labelled or block == 1:
        return xr.Variable(axis.dim, old.values[: axis.size : block], attrs)
    if old.dtype.kind in "iuf":
        return xr.Variable(axis.dim, axis.stored_start + axis.stored_step * centres, attrs)
    last = old.values[axis.size - 1]
    step = (last - old.values[0]) / max(axis.size - 1, 1)
    return xr.Variable(
        axis.dim, np.array([old.values[0] + step * centre for centre in centres]), attrs
    )


def _transform(raster: Raster, blocks: dict[Hashable, int]) -> Array | None:
    """The coarse grid's transform, from the coordinates where there are any."""
    source, grid = raster.source, raster.grid
    stored = georeference.stored_transform(source)
    transform = np.eye(2, 3) if stored is None else stored.copy()
    rotated, known = bool(transform[0, 1] or transform[1, 0]), stored is not None
    for k, role in enumerate("xy"):
        axis = next((axis for axis in grid.axes if role_of(source, axis.dim) == role), None)
        if axis is not None and axis.labelled and not rotated:
            step = axis.stored_step if axis.size > 1 or stored is None else transform[k, k]
            transform[k, k], transform[k, 2], known = step, axis.stored_start - step / 2, True
        if axis is not None:
            transform[:, k] *= blocks[axis.dim]
    return transform if known else None


def coarse_coords(raster: Raster, block: Sequence[int]) -> dict[Hashable, Any]:
    """The lattice coordinates and the grid mapping, which is a copy with a new transform."""
    source, grid = raster.source, raster.grid
    coords: dict[Hashable, Any] = {
        axis.dim: _coordinate(source, axis, size)
        for axis, size in zip(grid.axes, block, strict=True)
        if axis.dim in source.coords
    }
    name = georeference.grid_mapping_name(source)
    transform = _transform(raster, dict(zip(grid.dims, block, strict=True)))
    if name is not None:
        coords[name] = label.coords_without(source, grid.dims, mapped=True)[name]
        if transform is not None:
            coords[name].attrs["GeoTransform"] = georeference.transform_text(transform)
    return coords


def georeferenced(result: xr.Dataset, raster: Raster) -> xr.Dataset:
    """The Dataset with each variable on the grid linked to the grid mapping."""
    name = georeference.grid_mapping_name(raster.source)
    for variable in result.data_vars:
        label.link_grid_mapping(result.variables[variable], name if name in result.coords else None)
    return result
