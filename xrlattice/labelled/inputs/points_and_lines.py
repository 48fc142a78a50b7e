"""Zones as points, which take their cell, and as lines, which weigh cells by their length there."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.types import Array
from xrlattice.labelled.inputs import reproject
from xrlattice.labelled.raster.place import Place
from xrlattice.labelled.raster.read import Raster

# Rounding moves a point on an edge by less than this share of a cell, which must not put it in
# another cell.
_ROUNDING = 1e-7


class Entries(NamedTuple):
    """`Entries` lists the cells that zones cover.

    Each entry has the number of its zone, its stored cell and its weight. The `cells` are over
    (dim, entry).
    """

    zones: Array
    cells: Array
    weights: Array


def _turns(place: Place) -> list[Array]:
    """Return the shifts in (x, y) to try, since longitudes may count from another meridian."""
    return [np.array([turn, 0]) for turn in ([0, -360, 360] if place.in_degrees else [0])]


def _cells(positions: Array, shape: Array) -> Array:
    return np.minimum(np.floor(positions + _ROUNDING), shape - 1).astype(int).T


def _is_inside(positions: Array, shape: Array) -> Array:
    return np.asarray(((positions >= -_ROUNDING) & (positions <= shape + _ROUNDING)).all(axis=1))


def of_points(raster: Raster, place: Place, shapes: Array, crs: Any) -> Entries:
    import shapely

    points, zones = shapely.get_coordinates(shapes, return_index=True)
    points, shape = reproject.points_on_map(points, crs, place), np.array(raster.grid.shape)
    located = np.full(points.shape, np.nan)
    for turn in reversed(_turns(place)):
        positions = place.in_cells(points + turn, raster.grid.dims)
        np.copyto(located, positions, where=_is_inside(positions, shape)[:, None])
    kept = ~np.isnan(located[:, 0])
    return Entries(zones[kept], _cells(located[kept], shape), np.ones(kept.sum()))


def _cut_at_edges(ends: Array, shape: Array) -> tuple[Array, Array]:
    """Cut segments where they cross the edges of cells.

    `ends` is over (segment, end, dim), in cells. Return the segment of each part, and the shares of
    that segment at which the part begins and ends.
    """
    segments = [np.arange(len(ends))] * 2
    shares = [np.zeros(len(ends)), np.ones(len(ends))]
    for (start, stop), size in zip(ends.T, shape, strict=True):
        first = np.clip(np.floor(np.minimum(start, stop)) + 1, 0, size + 1)
        counts = np.maximum(np.clip(np.ceil(np.maximum(start, stop)), 0, size + 1) - first, 0)
        crossing = np.repeat(segments[0], counts.astype(int))
        edges = first[crossing] + np.arange(len(crossing)) - (np.cumsum(counts) - counts)[crossing]
        segments.append(crossing)
        shares.append((edges - start[crossing]) / (stop - start)[crossing])
    numbers, cuts = np.concatenate(segments), np.concatenate(shares)
    order = np.lexsort([cuts, numbers])
    numbers, cuts = numbers[order], cuts[order]
    within = numbers[1:] == numbers[:-1]
    return numbers[1:][within], np.stack([cuts[:-1], cuts[1:]], 1)[within]


def _lengths(parts: Array, place: Place) -> Array:
    """Return the length of each part, whose ends on the map are given over (part, end, 2).

    Lengths are in metres, or in the map's own units if it has no CRS.
    """
    crs = reproject.map_crs(place)
    if place.in_degrees:
        (west, east), (south, north) = parts.T
        return np.asarray(
            crs.get_geod().inv(west, south.clip(-90, 90), east, north.clip(-90, 90))[2]
        )
    metres = 1 if crs is None else crs.axis_info[0].unit_conversion_factor
    return np.asarray(np.hypot(*(parts[:, 1] - parts[:, 0]).T) * metres)


def of_lines(raster: Raster, place: Place, shapes: Array, crs: Any) -> Entries:
    zones, ends = reproject.segments_on_map(shapes, crs, place)
    ends = np.concatenate([ends + turn for turn in _turns(place)])
    shape, dims = np.array(raster.grid.shape), raster.grid.dims
    segments, shares = _cut_at_edges(place.in_cells(ends, dims), shape)
    parts = ends[segments, :1] + shares[:, :, None] * np.diff(ends, axis=1)[segments]
    positions = place.in_cells(parts, dims)
    middles, sizes = positions.mean(axis=1), np.abs(np.diff(positions, axis=1)).max(axis=(1, 2))
    kept = _is_inside(middles, shape) & (sizes > _ROUNDING)
    owners = np.resize(zones, len(ends))[segments[kept]]
    return Entries(owners, _cells(middles[kept], shape), _lengths(parts[kept], place))
