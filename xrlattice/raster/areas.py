"""Where the cells of a grid lie on the map, and how large they are on the ground."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from xrlattice.core.types import Array
from xrlattice.observations.areas import CellAreas
from xrlattice.raster import georeference
from xrlattice.raster.dims import is_longitude, role_of
from xrlattice.raster.grid import numeric, x_comes_first
from xrlattice.raster.read import Raster

# In metres: that of the sphere with the Earth's area.
EARTH_RADIUS = 6_371_007.2
# A projection's scale is found at so many places along each dim. Between, it is within 0.02%.
_NODES = 129


@dataclasses.dataclass(frozen=True)
class Placement:
    """The `matrix` takes (x, y, 1), in stored cells from the first corner, to the map's (x, y).

    `axes` are the numbers of the lattice dims that run along x and along y.
    """

    matrix: Array
    axes: tuple[int, int]
    crs: Any
    in_degrees: bool


def _crs(raster: Raster) -> Any:
    import pyproj

    if (name := georeference.grid_mapping_name(raster.source)) is None:
        return None
    attrs = {str(key): value for key, value in raster.source.coords[name].attrs.items()}
    try:
        wkt = attrs.get("crs_wkt", attrs.get("spatial_ref"))
        return pyproj.CRS.from_user_input(wkt) if wkt else pyproj.CRS.from_cf(attrs)
    except pyproj.exceptions.CRSError:
        return None


def placement(raster: Raster) -> Placement | None:
    """None if the lattice is no map, or nothing says where its cells lie."""
    data, grid = raster.source, raster.grid
    if len(grid.dims) != 2 or any(data[dim].dtype.kind not in "iuf" for dim in grid.dims):
        return None
    axes = (0, 1) if x_comes_first(data, grid.dims) else (1, 0)
    x, y = (grid.axes[k] for k in axes)
    if x.labelled and y.labelled:
        # The step of a single row has the sign that is usual: x rises, and y falls.
        steps = [x.stored_step, y.stored_step if y.size > 1 else -y.step]
        corner = [axis.stored_start - step / 2 for axis, step in zip((x, y), steps, strict=True)]
        matrix = np.column_stack([np.diag(steps), corner])
    elif (stored := georeference.stored_transform(data)) is not None:
        matrix = stored
    else:
        return None
    geographic = georeference.is_geographic(data)
    in_degrees = bool(geographic) or is_longitude(data, x.dim, geographic)
    return Placement(matrix, axes, _crs(raster), in_degrees)


def _of_latitudes(latitudes: Array, width: float, step: float) -> Array:
    """Rows reach halfway to the next ones, and no further than the poles."""
    middles = (latitudes[1:] + latitudes[:-1]) / 2
    edges = np.concatenate([latitudes[:1] - step / 2, middles, latitudes[-1:] + step / 2])
    return (
        EARTH_RADIUS**2
        * np.radians(width)
        * np.abs(np.diff(np.sin(np.radians(edges.clip(-90, 90)))))
    )


def _at_nodes(place: Placement, nodes: Sequence[Array]) -> Array:
    cells = np.meshgrid(*nodes, indexing="ij")
    x, y = np.tensordot(place.matrix, [*(cells[k] + 0.5 for k in place.axes), 1 + 0 * cells[0]], 1)
    nominal = abs(np.linalg.det(place.matrix[:, :2]))
    if place.in_degrees:
        return nominal * (EARTH_RADIUS * np.pi / 180) ** 2 * np.cos(np.radians(y.clip(-90, 90)))
    if place.crs is None or not place.crs.is_projected:
        return np.full(x.shape, nominal)
    import pyproj

    projection = pyproj.Proj(place.crs)
    scales = projection.get_factors(*projection(x, y, inverse=True)).areal_scale
    nominal *= place.crs.axis_info[0].unit_conversion_factor ** 2
    # Off the globe there is no ground, but a cell beside its rim needs a value to interpolate with.
    return np.asarray(nominal / np.where(np.isfinite(scales) & (scales > 0), scales, 1))


def cell_areas(raster: Raster) -> CellAreas | None:
    """In m², or without a CRS in the coordinates' own units. None if the lattice is no map."""
    data, grid, place = raster.source, raster.grid, placement(raster)
    if place is None or any(role_of(data, dim) is None for dim in grid.dims):
        return None
    x, y = (grid.axes[k] for k in place.axes)
    if place.in_degrees and x.labelled and y.labelled:
        latitudes = numeric(data[y.dim])
        assert latitudes is not None
        rows = _of_latitudes(latitudes, x.step, y.stored_step)
        nodes = [np.zeros(1), np.arange(y.size, dtype=float)]
        return CellAreas(
            tuple(nodes[k] for k in np.argsort(place.axes)),
            np.expand_dims(rows, place.axes[0]),
            "m2",
        )
    nodes = [np.linspace(0, n - 1, min(n, _NODES)) for n in grid.shape]
    metres = place.in_degrees or (place.crs is not None and place.crs.is_projected)
    return CellAreas(tuple(nodes), _at_nodes(place, nodes), "m2" if metres else "")
