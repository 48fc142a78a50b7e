"""Zones as polygons, whose exact cover of each window comes from exactextract."""

from __future__ import annotations

import dataclasses
import functools
import importlib.util
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.labelled.inputs import reproject
from xrlattice.labelled.raster.place import Place
from xrlattice.labelled.raster.read import Raster
from xrlattice.tiling.spans import Span, lengths

# Each slice of a stack meets the same windows, and so many of their covers are kept.
_KEPT_WINDOWS = 8
# Reprojection moves an edge that lies on a cell's by about this much, which must not add the cell.
_SLIVER = 1e-7


@functools.cache
def _feature_source() -> Any:
    """Return a class that hands exactextract geometries as WKB, ten times as fast as GeoJSON."""
    from exactextract.feature import Feature, FeatureSource

    class Geometry(Feature):
        def __init__(self, wkb: bytes) -> None:
            Feature.__init__(self)
            self._wkb = wkb

        def geometry(self) -> bytes:
            return self._wkb

        def fields(self) -> list[str]:
            return []

    class Geometries(FeatureSource):
        def __init__(self, wkbs: Sequence[bytes]) -> None:
            super().__init__()
            self._wkbs = wkbs

        def count(self) -> int:
            return len(self._wkbs)

        def __iter__(self) -> Any:
            return map(Geometry, self._wkbs)

        def srs_wkt(self) -> None:
            return None

    return Geometries


@dataclasses.dataclass(frozen=True)
class Polygons:
    """`Polygons` holds the polygons of zones, and finds the share of each cell that they cover.

    Their `wkbs` have x along the second dim and −y along the first, in stored cells. One zone may
    have several, a turn of the globe apart. `extents` are over (polygon, dim, 2).
    """

    count: int
    shape: tuple[int, ...]
    zones: Array
    wkbs: tuple[bytes, ...]
    extents: Array

    @property
    def boxes(self) -> Array:
        return np.floor(self.extents[self._meet([(0, n) for n in self.shape])] + [0, -1e-9])

    def _meet(self, window: Sequence[Span]) -> Array:
        low, high = np.transpose(window)
        return np.asarray(
            ((self.extents[..., 0] < high) & (self.extents[..., 1] > low)).all(axis=1)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @cached_property
    def _remembered(self) -> Any:
        return functools.lru_cache(_KEPT_WINDOWS)(self._extracted)

    def in_window(self, window: Sequence[Span], layers: Any) -> tuple[Array, Array, Array]:
        return tuple(self._remembered(tuple(window)))

    def _extracted(self, window: tuple[Span, ...]) -> tuple[Array, Array, Array]:
        import exactextract

        (top, bottom), (left, right) = window
        met = np.flatnonzero(self._meet(window))
        if not len(met):
            return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        blank = np.zeros(lengths(window), np.int8)
        grid = exactextract.raster.NumPyRasterSource(blank, left, -bottom, right, -top)
        source = _feature_source()([self.wkbs[k] for k in met])
        features = exactextract.exact_extract(grid, source, ["cell_id", "coverage"])
        cells, fractions = (
            [row["properties"][k] for row in features] for k in ("cell_id", "coverage")
        )
        zones = np.repeat(self.zones[met], list(map(len, cells)))
        shares = np.concatenate(fractions).astype(float)
        kept = shares > _SLIVER
        return zones[kept], np.concatenate(cells).astype(int)[kept], shares[kept]


def cover_of(raster: Raster, place: Place, shapes: Array, crs: Any) -> Polygons:
    """Move polygons from their `crs` to the raster's cells, and return them as `Polygons`.

    Zones that are not polygons are None among the `shapes`.
    """
    if importlib.util.find_spec("exactextract") is None:
        raise ImportError(
            "Polygons need exactextract, which is not installed. Run: pip install exactextract"
        )
    import shapely

    count, shape = len(shapes), raster.grid.shape
    owners, shapes = reproject.on_map(shapes, crs, place)
    # Longitudes may count from another meridian, and a window may run round a dim that wraps.
    turns = [0, -360, 360, -720, 720] if place.in_degrees else [0]
    rounds = [
        [0, -a.size, a.size] if a.boundary == "torus" and not a.cyclic else [0]
        for a in raster.grid.axes
    ]
    parts = []
    for turn, *shift in itertools.product(turns, *rounds):

        def in_cells(points: Array, turn: float = turn, shift: Any = shift) -> Array:
            cells = place.in_cells(points + np.array([turn, 0]), raster.grid.dims) + shift
            return np.asarray(cells[:, ::-1] * [1, -1])

        moved = shapely.transform(shapes, in_cells)
        extents = shapely.bounds(moved)[:, [[3, 1], [0, 2]]] * [[-1], [1]]
        near = ((extents[..., 0] < 2 * np.array(shape)) & (extents[..., 1] > -np.array(shape))).all(
            1
        )
        near &= np.isfinite(extents).all(axis=(1, 2))
        parts.append((owners[near], shapely.to_wkb(moved[near]), extents[near]))
    numbers, wkbs, extents = map(np.concatenate, zip(*parts, strict=True))
    return Polygons(count, shape, numbers, tuple(wkbs), extents)
