"""How large the cells of a grid are on the ground, which is the ellipsoid of their CRS."""

from __future__ import annotations

from typing import Any

import numpy as np

from xrlattice.core.types import Array
from xrlattice.labelled.raster.dims import role_of
from xrlattice.labelled.raster.place import Place, metres_in, place_of
from xrlattice.labelled.raster.read import Raster
from xrlattice.models.observations.areas import CellAreas

# This is the radius in metres of the sphere with the Earth's area. It serves where there is no CRS.
_EARTH_RADIUS = 6_371_007.2
# A projection's scale is found at so many places along each dim. Between, it is within 0.02%.
_NODES = 129
# That scale is measured over steps of this share of a cell.
_STEP = 0.01


def _geod(place: Place) -> Any:
    import pyproj

    return (place.crs and place.crs.get_geod()) or pyproj.Geod(a=_EARTH_RADIUS, f=0)


def _has_latitudes(place: Place) -> bool:
    """Return whether the y coordinates are true latitudes, not those about a rotated pole."""
    return place.in_degrees and not (place.crs is not None and place.crs.is_derived)


def _of_rows(latitudes: Array, width: float, step: float, geod: Any) -> Array:
    """Return the area in m² of a cell in each row of a grid of latitudes and longitudes.

    A cell spans `width` degrees of longitude. Rows reach halfway to the next ones, and no further
    than the poles. The first and the last reach half a `step` outward.
    """
    middles = (latitudes[1:] + latitudes[:-1]) / 2
    edges = np.concatenate([latitudes[:1] - step / 2, middles, latitudes[-1:] + step / 2])
    sines, eccentricity = np.sin(np.radians(edges.clip(-90, 90))), max(geod.es, 1e-16) ** 0.5
    from_equator = (
        sines / (1 - geod.es * sines**2) + np.arctanh(eccentricity * sines) / eccentricity
    )
    return np.asarray(geod.b**2 / 2 * np.radians(width) * np.abs(np.diff(from_equator)))


def _in_space(place: Place, columns: Array, rows: Array) -> Array:
    """Return the 3-D positions on the ellipsoid of the points at these columns and rows.

    They are in metres from the centre of the globe, with the three components along the last axis.
    """
    import pyproj

    (x, y), geod, radians = place.on_map(columns, rows), _geod(place), np.pi / 180
    if place.crs is not None and not _has_latitudes(place):
        globe = place.crs.source_crs if place.in_degrees else place.crs.geodetic_crs
        x, y = pyproj.Transformer.from_crs(place.crs, globe, always_xy=True).transform(x, y)
        radians = globe.axis_info[0].unit_conversion_factor
    x, y = radians * x, radians * y
    radius = geod.a / np.sqrt(1 - geod.es * np.sin(y) ** 2)
    along = np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), (1 - geod.es) * np.sin(y)
    return np.stack([radius * component for component in along], axis=-1)


def _on_ground(place: Place, columns: Array, rows: Array) -> Array:
    """Return the areas on the ellipsoid, in m², of the cells with these centres."""
    with np.errstate(invalid="ignore"):
        across, down = (
            _in_space(place, columns + right, rows + below)
            - _in_space(place, columns - right, rows - below)
            for right, below in _STEP / 2 * np.eye(2)
        )
        areas = np.linalg.norm(np.cross(across, down), axis=-1) / _STEP**2
    # Off the globe there is no ground, but a cell beside its rim needs a value to interpolate with.
    unit = 1.0 if place.in_degrees else place.crs.axis_info[0].unit_conversion_factor
    return np.where(np.isfinite(areas), areas, abs(np.linalg.det(place.matrix[:, :2])) * unit**2)


def cell_areas(raster: Raster) -> CellAreas | None:
    """Return the areas of the raster's cells, or None if its lattice is not a map.

    They are in m². With neither a CRS nor units of length, they are in the units of the
    coordinates.
    """
    data, dims = raster.source, raster.grid.dims
    place = place_of(data, dims)
    if place is None or {role_of(data, dim) for dim in dims} != {"x", "y"} or len(dims) != 2:
        return None
    x, y = map(dims.index, place.dims)
    if _has_latitudes(place) and place.dims[1] in data.coords and not place.matrix[1, 0]:
        latitudes = data[place.dims[1]].values.astype(float)
        latitudes += place.on_map(np.zeros(()), np.array(0.5))[1] - latitudes[0]
        rows = _of_rows(latitudes, abs(place.matrix[0, 0]), place.matrix[1, 1], _geod(place))
        nodes = [np.zeros(1), np.arange(len(rows), dtype=float)]
        return CellAreas((nodes[x], nodes[y]), np.expand_dims(rows, x), "m2")
    nodes = [np.linspace(0, n - 1, min(n, _NODES)) for n in raster.grid.shape]
    cells = np.meshgrid(*nodes, indexing="ij")
    if place.in_degrees or (place.crs is not None and place.crs.is_projected):
        return CellAreas(tuple(nodes), _on_ground(place, cells[x] + 0.5, cells[y] + 0.5), "m2")
    across, down = (metres_in(data[dim]) for dim in place.dims)
    area = abs(np.linalg.det(place.matrix[:, :2])) * (across * down if across and down else 1)
    return CellAreas(tuple(nodes), np.full(cells[0].shape, area), "m2" if across and down else "")
