"""Where a raster lies on the map: the one answer, for polygons, areas, coarse grids and files.

Coordinates decide, as xarray keeps them right through flips, strides and crops. A stored transform
goes stale in those, so it only supplies what they lack.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.raster import georeference
from xrlattice.labelled.raster.dims import is_longitude, is_rotated_longitude, role_of

Data = TypeVar("Data", xr.DataArray, xr.Dataset)

CORNER_OFFSET = "offset_to_centres"
"""This attribute of a grid mapping holds the shift in x and y from cell corners to centres."""
# Two transforms are one if they agree to this share of a cell, all over the raster.
SAME_PLACE = 0.01
# Within this share, the coordinates are the stored transform rounded.
_ROUNDING = 1e-6
_METRES = {
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0),
    **dict.fromkeys(["km", "kilometre", "kilometres", "kilometer", "kilometers"], 1000.0),
}


@dataclasses.dataclass(frozen=True)
class Place:
    """A `Place` says where a raster's cells lie on the map.

    The `matrix` takes (column, row, 1), in stored cells from the first corner, to the map. `dims`
    run along x and y. The map has the units of the CRS, whose attributes are the `mapping`.
    """

    matrix: Array
    dims: tuple[Hashable, Hashable]
    sizes: tuple[int, int]
    mapping: Mapping[Hashable, Any]
    in_degrees: bool

    @cached_property
    def crs(self) -> Any:
        return _crs(self.mapping)

    def on_map(self, columns: Array, rows: Array) -> Array:
        return np.tensordot(self.matrix, np.broadcast_arrays(columns, rows, 1.0), 1)

    def in_cells(self, points: Array, dims: Sequence[Hashable]) -> Array:
        """Convert (..., 2) points on the map to stored cells along these dims, from the corner."""
        inverse = np.linalg.inv(self.matrix[:, :2])[list(map(self.dims.index, dims))]
        return np.asarray((points - self.matrix[:, 2]) @ inverse.T)

    def cells_from(self, other_matrix: Array) -> float:
        """Return how far, in cells, any corner lies from where another matrix puts it."""
        corners = np.array([[0, self.sizes[0], 0], [0, 0, self.sizes[1]], [1, 1, 1]])
        apart = np.linalg.solve(self.matrix[:, :2], (other_matrix - self.matrix) @ corners)
        return float(np.abs(apart).max())


def _crs(mapping: Mapping[Hashable, Any]) -> Any:
    if not mapping:
        return None
    import pyproj

    attrs = {str(key): value for key, value in mapping.items()}
    try:
        wkt = attrs.get("crs_wkt", attrs.get("spatial_ref"))
        return pyproj.CRS.from_user_input(wkt) if wkt else pyproj.CRS.from_cf(attrs)
    except pyproj.exceptions.CRSError:
        return None


def metres_in(coordinate: xr.DataArray) -> float | None:
    """Return the metres in one unit of a coordinate, or None if that is no known unit of length."""
    return _METRES.get(str(coordinate.attrs.get("units", "")).strip().lower())


def _to_map_units(coordinate: xr.DataArray, mapping: Mapping[Hashable, Any]) -> float:
    if (metres := metres_in(coordinate)) is None or (crs := _crs(mapping)) is None:
        return 1.0
    return metres / crs.axis_info[0].unit_conversion_factor if crs.is_projected else 1.0


def _map_dims(data: xr.DataArray, lattice: Sequence[Hashable]) -> tuple[Hashable, Hashable] | None:
    roles = {role_of(data, dim): dim for dim in (*data.dims, *lattice)}
    if "x" in roles and "y" in roles:
        return roles["x"], roles["y"]
    if len(lattice) != 2:
        return None
    x_first = role_of(data, lattice[0]) == "x" or role_of(data, lattice[1]) == "y"
    return (lattice[0], lattice[1]) if x_first else (lattice[1], lattice[0])


def _of_rotated(data: xr.DataArray, dims: Sequence[Hashable], stored: Array) -> Array:
    """Return the matrix of a rotated raster, from the 2-D coordinates that rioxarray gives it.

    If it no longer has them, return the `stored` transform.
    """
    if not all(name in data.coords and set(data[name].dims) == set(dims) for name in ("xc", "yc")):
        return stored
    first, *lasts = (
        np.array(
            [float(data[name].isel(dict(zip(dims, at, strict=True)))) for name in ("xc", "yc")]
        )
        for at in [(0, 0), (-1, 0), (0, -1)]
    )
    steps = stored[:, :2].copy()
    for k, (dim, last) in enumerate(zip(dims, lasts, strict=True)):
        if data.sizes[dim] > 1:
            steps[:, k] = (last - first) / (data.sizes[dim] - 1)
    return np.column_stack([steps, first - steps.sum(axis=1) / 2])


def place_of(data: xr.DataArray, lattice: Sequence[Hashable] = ()) -> Place | None:
    """Return where the array's cells lie, or None if it is no map or nothing says where."""
    dims = _map_dims(data, lattice)
    if dims is None or not data.size or any(data[dim].dtype.kind not in "iuf" for dim in dims):
        return None
    mapping, stored = georeference.mapping_attrs(data), georeference.stored_transform(data)
    geographic = georeference.is_geographic(data)
    in_degrees = bool(geographic) or is_longitude(data, dims[0], geographic)
    if stored is not None and (stored[0, 1] or stored[1, 0]):
        matrix = _of_rotated(data, dims, stored)
    elif stored is None and not all(dim in data.coords for dim in dims):
        return None
    else:
        # The step of a single row has the sign that is usual: x rises, and y falls.
        matrix = np.array([[1.0, 0, 0], [0, -1, 0]]) if stored is None else stored.copy()
        for k, dim in enumerate(dims):
            if dim in data.coords:
                values = data[dim].values.astype(float) * _to_map_units(data[dim], mapping)
                if in_degrees and not k and len(values) > 2 and np.abs(values).max() <= 720:
                    values = np.unwrap(values, period=360)
                if len(values) > 1:
                    matrix[k, k] = (values[-1] - values[0]) / (len(values) - 1)
                matrix[k, 2] = values[0] + mapping.get(CORNER_OFFSET, (0, 0))[k] - matrix[k, k] / 2
    if not np.isfinite(matrix).all() or not np.linalg.det(matrix[:, :2]):
        return None
    place = Place(matrix, dims, (data.sizes[dims[0]], data.sizes[dims[1]]), mapping, in_degrees)
    if stored is not None and place.cells_from(stored) < _ROUNDING:
        return dataclasses.replace(place, matrix=stored)
    return place


def _transform_attribute(data: Data) -> Array | None:
    try:
        return np.array(tuple(data.attrs["transform"])[:6], float).reshape(2, 3)
    except (KeyError, TypeError, ValueError):
        return None


def _corner_offset(data: Data, matrix: Array, *, any_step: bool) -> dict[str, Array]:
    """Return the attribute that moves coordinates to centres, if they are a matrix's corners."""
    if not all(d in data.indexes and data[d].size for d in "xy") or not matrix.diagonal().all():
        return {}
    for k, dim in enumerate("xy"):
        cells = (data[dim].values[:2] - matrix[k, 2]) / matrix[k, k]
        if np.abs(cells - np.round(cells)).max() >= SAME_PLACE:
            return {}
        if not any_step and np.ptp(cells) > 1 + SAME_PLACE:
            return {}
    return {CORNER_OFFSET: matrix.diagonal() / 2}


def with_grid_mapping(data: Data) -> Data:
    """Return the data with a grid mapping that holds what its attributes `crs` and `transform` say.

    That is how stackstac gives them, with coordinates at the corners of the cells. A grid mapping
    that is there already keeps its CRS.
    """
    names = [n for n, c in data.coords.items() if n == "spatial_ref" or georeference.is_mapping(c)]
    matrix = _transform_attribute(data)
    if names:
        # Centres of coarser blocks can fall on the corners of a transform that has gone stale.
        offset = {} if matrix is None else _corner_offset(data, matrix, any_step=False)
        marked = {name: data[name].assign_attrs(offset).variable for name in names}
        return data.assign_coords(marked) if offset else data
    if "crs" not in data.attrs or (crs := _crs({"crs_wkt": data.attrs["crs"]})) is None:
        return data
    attrs = crs.to_cf()
    if matrix is not None:
        attrs["GeoTransform"] = georeference.transform_text(matrix)
        attrs |= _corner_offset(data, matrix, any_step=True)
    return data.assign_coords(spatial_ref=((), 0, attrs))


def with_true_transform(data: xr.DataArray, lattice: Sequence[Hashable] = ()) -> xr.DataArray:
    """Return the data, or a copy with the true transform if its stored one has gone stale."""
    stored, name = georeference.stored_transform(data), georeference.grid_mapping_name(data)
    place = (
        None if stored is None or georeference.has_only_control(data) else place_of(data, lattice)
    )
    if stored is None or place is None or place.cells_from(stored) <= SAME_PLACE:
        return data
    fresh = data.coords[name].variable.copy()
    fresh.attrs["GeoTransform"] = georeference.transform_text(place.matrix)
    return data.assign_coords({name: fresh})


def warn_of_other_crs(data: xr.DataArray, other: xr.DataArray, name: str) -> None:
    """Warn if a raster beside the data has another CRS, so that its cells lie on other ground.

    Scenes in different UTM zones can have the very same coordinates.
    """
    data_place, other_place = place_of(data), place_of(other)
    if (
        data_place is None
        or other_place is None
        or None in (data_place.crs, other_place.crs)
        or data_place.crs == other_place.crs
    ):
        return
    import pyproj

    centre = other_place.on_map(*np.divide(other_place.sizes, 2))
    try:
        moved = pyproj.Transformer.from_crs(
            other_place.crs, data_place.crs, always_xy=True
        ).transform(*centre)
    except pyproj.exceptions.ProjError:  # such as a local grid, which is tied to no other
        return
    apart = np.subtract(moved, centre)
    apart[0] = (apart[0] + 180) % 360 - 180 if data_place.in_degrees else apart[0]
    if not (np.abs(apart) < np.abs(data_place.matrix[:, :2]).sum(axis=1) / 2).all():
        warn(
            f"{name} has the CRS {other_place.crs.name!r} and the data {data_place.crs.name!r}, "
            "so their cells are not the same ground, but are taken to be. Put it on the data's "
            "grid with .rio.reproject_match(), or correct its CRS with .rio.write_crs()."
        )


def require_known_crs(data: xr.DataArray, place: Place) -> None:
    """Refuse to take the coordinates for those of another map, if they plainly have a lost CRS."""
    named = data.encoding.get("grid_mapping", data.attrs.get("grid_mapping"))
    lost = is_rotated_longitude(data, place.dims[0]) or (named and not place.in_degrees)
    if place.crs is None and lost:
        where = f"the variable {named!r}" if named else "a grid mapping"
        raise ValueError(
            f"The CRS of {place.dims} is in {where}, which the raster does not have, so polygons "
            "cannot be placed on it. Open the file with xarray.open_dataset(path, "
            "decode_coords='all'), or call .rio.write_crs()."
        )
