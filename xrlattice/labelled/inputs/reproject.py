"""Geometries from their own CRS to a raster's, with edges that are straight in their own.

Polygons go by way of longitudes and latitudes. There they are cut at the date line, closed round
any pole, and clipped to the raster, as a projection can garble what lies far from it. The `to_crs`
of geopandas and of odc-geo do neither of the last two.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from xrlattice.core.types import Array
from xrlattice.labelled.raster.place import Place

_METRES_PER_DEGREE = 111_000
# Away from the poles, an edge bends by about the square of its length over this many metres.
_BENDING = 2e7
# It may bend by this share of a cell, but needs no pieces shorter or longer than these, in metres.
_STRAY, _PIECES = 0.002, (500, 10_000)
# The raster's footprint is found from so many places along each dim, and widened by this share.
_SAMPLES, _MARGIN = 65, 0.03
# A point that does not come back to within this many metres was garbled by the projection.
_ROUND_TRIP = 1000
# A piece of a line that grows to this many metres has jumped across the seam of the map.
_JUMP = 3e6
# The edges that clipping adds are cut into pieces of at most this many degrees.
_CLIPPED_PIECE = 0.25
# The two sides of a cut come back within this share of a cell of each other.
_SLIT = 1e-5


def map_crs(place: Place) -> Any:
    import pyproj

    return place.crs or (pyproj.CRS("EPSG:4326") if place.in_degrees else None)


def _metres_in(crs: Any) -> float:
    return _METRES_PER_DEGREE if crs.is_geographic else crs.axis_info[0].unit_conversion_factor


def _must_move(crs: Any, place: Place) -> bool:
    target = map_crs(place)
    if crs is None or target is None or target.equals(crs, ignore_axis_order=True):
        return False
    if target.geodetic_crs is None:
        raise ValueError(
            f"The raster's CRS, {target.name!r}, is a local one, so zones in {crs.name!r} cannot "
            "be placed on it. Pass zones in the raster's own CRS."
        )
    return True


def _moved(shapes: Array, transformer: Any) -> Array:
    import shapely

    return np.asarray(
        shapely.transform(shapes, lambda at: np.transpose(transformer.transform(*at.T)))
    )


def _polygons_in(shape: Any) -> list[Any]:
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shape))
    return [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]


def _finite(ring: Any) -> Array:
    points = np.array(ring.coords)[:, :2]
    return points[np.isfinite(points).all(axis=1)]


def _inside(points: Array) -> Any:
    import shapely

    shape = shapely.Polygon(points if len(points) > 3 else None)
    return shapely.MultiPolygon(_polygons_in(shapely.make_valid(shape)))


def _on_globe(ring: Any) -> Any:
    """Return the area that a ring of longitudes and latitudes encloses, between −180° and 180°."""
    import shapely

    points = _finite(ring)
    if len(points) <= 3:
        return _inside(points)
    points[:, 0] = np.unwrap(points[:, 0], period=360)
    if abs(points[-1, 0] - points[0, 0]) > 180:  # it goes round the nearer pole
        pole = math.copysign(90, points[:, 1].mean())
        # From the point nearest to that, so that the way there crosses no other part of the ring.
        start, turn = np.argmax(pole * points[:-1, 1]), points[-1] - points[0]
        points = np.vstack([points[start:-1], points[: start + 1] + turn])
        points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole]])
    inside, world = _inside(points), shapely.box(-180, -90, 180, 90)
    turns = np.round([points[:, 0].min() / 360, points[:, 0].max() / 360]).astype(int)
    pieces = (_turned(inside, -360 * k) & world for k in range(turns[0], turns[1] + 1))
    # On a fine grid, the two sides of a cut fall together.
    return shapely.union_all([p for piece in pieces for p in _polygons_in(piece)], grid_size=1e-10)


def _turned(shapes: Any, degrees: float) -> Any:
    import shapely

    return shapely.transform(shapes, lambda points: points + np.array([degrees, 0]))


def _ring_by_ring(shape: Any, inside: Any) -> Any:
    import shapely

    parts = (
        functools.reduce(shapely.difference, map(inside, [part.exterior, *part.interiors]))
        for part in _polygons_in(shape)
    )
    return shapely.MultiPolygon([polygon for part in parts for polygon in _polygons_in(part)])


def _in_pieces(shapes: Array, crs: Any, place: Place) -> Array:
    """Cut the edges of shapes into pieces short enough to stay straight on the raster's map."""
    import shapely

    cell = math.sqrt(abs(np.linalg.det(place.matrix[:, :2]))) * _metres_in(map_crs(place))
    piece = np.clip(math.sqrt(_STRAY * cell * _BENDING), *_PIECES)
    return np.asarray(shapely.segmentize(shapes, piece / _metres_in(crs)))


def _in_degrees(shapes: Array, crs: Any, globe: Any) -> Array:
    import pyproj
    import shapely

    transformer = pyproj.Transformer.from_crs(crs, globe, always_xy=True)
    shapes = _moved(shapes, transformer)
    west, _, east, _ = shapely.bounds(shapes).T
    with np.errstate(invalid="ignore"):
        for k in np.flatnonzero(~(east - west < 90) & ~shapely.is_missing(shapes)):
            shapes[k] = _ring_by_ring(shapes[k], _on_globe)
    return shapes


def _footprint(place: Place, to_map: Any) -> tuple[float, float, float, float]:
    """Return the west, south, east and north limits of the raster, in degrees and with a margin.

    The longitudes run on across the date line.
    """
    columns, rows = (np.linspace(0, size, _SAMPLES) for size in place.sizes)
    x, y = place.on_map(*np.meshgrid(columns, rows)).reshape(2, -1)
    points = np.array(to_map.transform(x, y, direction="INVERSE"))
    seen = np.isfinite(points).all(axis=0)
    if not seen.any():
        return -180, -90, 180, 90
    longitudes, latitudes = points[:, seen]
    middle = longitudes[np.argmin(np.hypot(x - x.mean(), y - y.mean())[seen])]
    longitudes = (longitudes - middle + 180) % 360 - 180
    # Beside the rim of a globe, the samples miss more.
    wider = _MARGIN * (1 if seen.all() else 4) * np.ptp([longitudes, latitudes], axis=1) + 1e-3
    west, east = np.clip([longitudes.min() - wider[0], longitudes.max() + wider[0]], -180, 180)
    ends = np.clip([latitudes.min() - wider[1], latitudes.max() + wider[1]], -90, 90)
    for k, pole in enumerate((-90, 90)):
        at = np.array(to_map.transform(middle, pole))
        cells = np.linalg.solve(
            place.matrix[:, :2], np.nan_to_num(at, posinf=1e30) - place.matrix[:, 2]
        )
        if (np.abs(cells / place.sizes - 0.5) <= 0.5 + _MARGIN).all():
            west, east, ends[k] = -180, 180, pole
    return middle + west, ends[0], middle + east, ends[1]


def _globe_of(crs: Any) -> Any:
    import pyproj

    globe = crs.geodetic_crs
    usual = globe.axis_info[0].unit_name == "degree" and not globe.prime_meridian.longitude
    return globe if usual else pyproj.CRS("EPSG:4326")


def on_map(shapes: Array, crs: Any, place: Place) -> tuple[Array, Array]:
    """Move polygons on to the raster's map, which may cut them into pieces.

    Return the number of each piece's polygon, and the pieces. A polygon far from the raster may
    have none.
    """
    import pyproj
    import shapely

    if not _must_move(crs, place):
        return np.arange(len(shapes)), shapes
    target, shapes = map_crs(place), _in_pieces(shapes, crs, place)
    if place.in_degrees:
        return np.arange(len(shapes)), _in_degrees(shapes, crs, target)
    globe = _globe_of(target)
    shapes = _in_degrees(shapes, crs, globe)
    # So a map of the world does not wrap what lies just beyond its edge on to its other side.
    to_map = pyproj.Transformer.from_crs(globe, target, always_xy=True, force_over=True)
    window, numbers, pieces = shapely.box(*_footprint(place, to_map)), [], []
    outline = shapely.segmentize(window, _CLIPPED_PIECE)
    for turn in (0, -360, 360):
        met = np.flatnonzero(shapely.intersects(_turned(window, -turn), shapely.envelope(shapes)))
        nearby = _turned(shapes[met], turn)
        for k in np.flatnonzero(~shapely.contains(window, shapely.envelope(nearby))):
            nearby[k] = shapely.MultiPolygon(_polygons_in(shapely.make_valid(nearby[k]) & outline))
        numbers.append(met)
        pieces.append(_moved(nearby, to_map))
    projected = np.concatenate(pieces)
    with np.errstate(invalid="ignore"):
        for k in np.flatnonzero(~shapely.is_valid(projected)):
            projected[k] = _ring_by_ring(projected[k], lambda ring: _inside(_finite(ring)))
    west, _, east, _ = shapely.bounds(shapes).T
    return _rejoined(np.concatenate(numbers), projected, east - west > 180, place)


def _rejoined(numbers: Array, pieces: Array, was_cut: Array, place: Place) -> tuple[Array, Array]:
    """Close the cuts at the date line where the map has none, as round a pole.

    A slit as thin as a rounding error makes exactextract lose the cells along it.
    """
    import shapely

    width = _SLIT * math.sqrt(abs(np.linalg.det(place.matrix[:, :2])))
    kept = ~was_cut[numbers]
    for number in np.unique(numbers[~kept]):
        own = np.flatnonzero(numbers == number)
        closed = shapely.union_all(shapely.buffer(pieces[own], width, join_style="mitre"))
        pieces[own[0]], kept[own[0]] = closed.buffer(-width, join_style="mitre"), True
    return numbers[kept], pieces[kept]


def points_on_map(points: Array, crs: Any, place: Place) -> Array:
    """Move points over (point, 2) on to the raster's map. Those that it cannot show become NaN."""
    import pyproj

    if not _must_move(crs, place):
        return points
    transformer = pyproj.Transformer.from_crs(crs, map_crs(place), always_xy=True)
    moved = transformer.transform(*points.T)
    with np.errstate(invalid="ignore"):
        off = np.transpose(transformer.transform(*moved, direction="INVERSE")) - points
        if crs.is_geographic:
            off[:, 0] = ((off[:, 0] + 180) % 360 - 180) * np.cos(np.radians(points[:, 1]))
    true = np.hypot(*off.T) * _metres_in(crs) < _ROUND_TRIP
    return np.where(true[:, None], np.transpose(moved), np.nan)


def segments_on_map(lines: Array, crs: Any, place: Place) -> tuple[Array, Array]:
    """Move lines on to the raster's map, as straight pieces.

    Return the number of each piece's line, and the pieces over (piece, end, 2).
    """
    import shapely

    moves = _must_move(crs, place)
    lines = _in_pieces(lines, crs, place) if moves else lines
    parts, owners = shapely.get_parts(lines, return_index=True)
    points, numbers = shapely.get_coordinates(parts, return_index=True)
    points = points_on_map(points, crs, place)
    ends, kept = np.stack([points[:-1], points[1:]], 1), numbers[1:] == numbers[:-1]
    if moves and place.in_degrees:
        ends[:, 1, 0] -= 360 * np.round((ends[:, 1, 0] - ends[:, 0, 0]) / 360)
    elif moves:
        kept &= np.hypot(*(ends[:, 1] - ends[:, 0]).T) * _metres_in(map_crs(place)) < _JUMP
    kept &= np.isfinite(ends).all(axis=(1, 2))
    return owners[numbers[1:][kept]], ends[kept]
