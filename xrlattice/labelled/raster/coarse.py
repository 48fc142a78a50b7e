"""The coordinates and georeferencing of a grid of blocks or tiles."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.labelled.raster import georeference, label
from xrlattice.labelled.raster.dims import is_longitude, role_of
from xrlattice.labelled.raster.grid import Axis
from xrlattice.labelled.raster.place import CORNER_OFFSET, place_of
from xrlattice.labelled.raster.read import Raster

_OF_FINE_CELLS = ("bounds", "actual_range")


def block_centres(size: int, block: int) -> Array:
    """Return the centre of each block along a dim, in stored cells.

    The centres are evenly spaced, also where the last block is partial.
    """
    return block * np.arange(-(-size // block)) + (block - 1) / 2


def _coordinate(source: xr.DataArray, axis: Axis, block: int) -> xr.Variable:
    old, centres = source[axis.dim], block_centres(axis.size, block)
    attrs = {key: value for key, value in old.attrs.items() if key not in _OF_FINE_CELLS}
    if not axis.labelled or block == 1:
        return xr.Variable(axis.dim, old.to_index()[: axis.size : block], attrs)
    if old.dtype.kind in "iuf":
        return xr.Variable(axis.dim, axis.stored_start + axis.stored_step * centres, attrs)
    last = old.values[axis.size - 1]
    step = (last - old.values[0]) / max(axis.size - 1, 1)
    return xr.Variable(
        axis.dim, np.array([old.values[0] + step * centre for centre in centres]), attrs
    )


def _at_centres(raster: Raster, name: Hashable, blocks: dict[Hashable, int]) -> xr.Variable:
    """Return a coordinate, such as a curvilinear grid's latitude, at the centres of the blocks.

    It is interpolated linearly between the cells, and extrapolated beyond them.
    """
    coordinate = raster.source[name]
    variable, longitude = (
        coordinate.variable.to_base_variable(),
        is_longitude(raster.source, name, None),
    )
    for axis in raster.grid.axes:
        if axis.dim in variable.dims:
            centres = block_centres(axis.size, blocks[axis.dim])
            before = np.clip(centres.astype(int), 0, max(axis.size - 2, 0))
            low, high = (
                variable.isel({axis.dim: np.minimum(before + k, axis.size - 1)}) for k in (0, 1)
            )
            rise = (high - low + 180) % 360 - 180 if longitude else high - low
            variable = low + rise * xr.Variable(axis.dim, centres - before)
    attrs = {key: value for key, value in coordinate.attrs.items() if key not in _OF_FINE_CELLS}
    return xr.Variable(variable.dims, variable.data.astype(coordinate.dtype), attrs)


def coarse_coords(raster: Raster, block: Sequence[int]) -> dict[Hashable, Any]:
    """Return the blocks' coordinates along the lattice, and grid mappings that locate the blocks.

    The mappings are copies, so those of the raster do not change.
    """
    source, grid = raster.source, raster.grid
    blocks = dict(zip(grid.dims, block, strict=True))
    coords: dict[Hashable, Any] = {
        axis.dim: _coordinate(source, axis, blocks[axis.dim])
        for axis in grid.axes
        if axis.dim in source.coords
    }
    for name, coordinate in source.coords.items():
        if name not in blocks and blocks.keys() & coordinate.dims and coordinate.dtype.kind == "f":
            coords[name] = _at_centres(raster, name, blocks)
    copies = label.coords_without(source, grid.dims, mapped=True)
    coords |= {name: copies[name] for name in georeference.grid_mappings(source) if name in copies}
    if (mapping := georeference.grid_mapping_name(source)) is not None:
        by_role = {role_of(source, dim): size for dim, size in blocks.items()}
        attrs = coords[mapping].attrs
        control = georeference.coarser_control(attrs, by_role.get("y", 1), by_role.get("x", 1))
        place = place_of(source, grid.dims)
        if place is not None and not georeference.has_only_control(source):
            sides = [*(blocks.get(dim, 1) for dim in place.dims), 1]
            attrs["GeoTransform"] = georeference.transform_text(place.matrix * sides)
        if place is not None and CORNER_OFFSET in attrs and set(place.dims) <= blocks.keys():
            for dim, offset in zip(place.dims, attrs.pop(CORNER_OFFSET), strict=True):
                coords[dim] = coords[dim].copy(data=coords[dim].values + offset)
        attrs |= control
    return coords


def georeferenced(result: xr.Dataset, raster: Raster) -> xr.Dataset:
    """Link each variable of a Dataset on the grid to the grid mapping, and return the Dataset."""
    name = georeference.grid_mapping_name(raster.source)
    for variable in result.data_vars:
        label.link_grid_mapping(result.variables[variable], name if name in result.coords else None)
    return result
