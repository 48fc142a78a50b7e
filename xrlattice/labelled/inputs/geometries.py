"""Check the geometries of a GeoDataFrame against a raster, and sort them by their kind."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xrlattice.core.types import Array
from xrlattice.labelled.raster.place import Place, place_of, require_known_crs
from xrlattice.labelled.raster.read import Raster


class Geometries(NamedTuple):
    """`Geometries` holds the shapes of zones by kind, with their `crs` and the raster's `place`.

    Each kind has an entry for every row, which is None if that row is of another kind.
    """

    points: Array
    lines: Array
    polygons: Array
    crs: Any
    place: Place


def are_geometries(zones: Any) -> bool:
    return isinstance(zones, pd.DataFrame | pd.Series) and hasattr(zones, "to_crs")


def _require_plain(present: Any) -> None:
    for faulty, rule in [
        (
            present.geom_type == "GeometryCollection",
            "collections of several kinds. Part them with .explode()",
        ),
        (~present.is_valid, "not valid. Mend them with .make_valid()"),
    ]:
        if faulty.any():
            first = faulty.index[faulty].tolist()[0]
            raise ValueError(
                f"{faulty.sum():,} of the geometries of zones=, such as {first!r}, are "
                f"{rule}, or drop them."
            )


def read_geometries(raster: Raster, zones: Any) -> Geometries:
    import shapely

    place, shapes = place_of(raster.source, raster.grid.dims), zones.geometry
    if place is None or set(place.dims) != set(raster.grid.dims):
        raise ValueError(
            f"zones= has geometries, but nothing says where the cells of {raster.grid.dims} lie. "
            "Geometries need two lattice dims with coordinates, or a stored transform."
        )
    if not len(zones):
        raise ValueError("zones= has no rows. Pass one geometry or more.")
    _require_plain(shapes[~(shapes.isna() | shapes.is_empty)])
    if shapes.crs is not None:
        require_known_crs(raster.source, place)
    every = np.asarray(shapes)
    kinds = np.where(shapely.is_empty(every), -1, shapely.get_dimensions(every))
    points, lines, polygons = (np.where(kinds == k, every, np.array(None)) for k in range(3))
    return Geometries(points, lines, polygons, shapes.crs, place)
