"""How a coarse raster lies on a fine one, in any CRS."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from xrlattice.labelled.inputs.reproject import map_crs
from xrlattice.labelled.raster.place import Place, place_of
from xrlattice.labelled.raster.read import Raster
from xrlattice.models.observations.footprints import GridMap

# So many places along each dim of the fine grid tell whether the coarse one meets it.
_SAMPLES = 200


def _place(raster: Raster, name: str) -> Place:
    place = place_of(raster.source, raster.grid.dims)
    if len(raster.grid.dims) != 2 or place is None or set(place.dims) != set(raster.grid.dims):
        raise ValueError(
            f"{name} has no coordinates along two map dims, so it cannot be placed on another "
            "grid. Give it the coordinates of its cells' centres."
        )
    return place


def _oriented_matrix(raster: Raster, place: Place) -> Any:
    """Return the 3 × 3 matrix from (oriented place, 1) to (x, y, 1)."""
    to_stored = np.zeros((3, 3))
    to_stored[2, 2] = 1
    for k, axis in enumerate(raster.grid.axes):
        row, is_flipped = place.dims.index(axis.dim), axis.stored_step < 0
        to_stored[row, k], to_stored[row, 2] = (-1, axis.size) if is_flipped else (1, 0)
    return np.vstack([place.matrix, [0, 0, 1]]) @ to_stored


class CoarseGrid(NamedTuple):
    """A `coarse` raster, and the `grid_map` to it from the oriented cells of a fine one.

    The map's dims are in the fine raster's order, for which the coarse one may be `transposed`.
    """

    coarse: Raster
    grid_map: GridMap
    transposed: bool

    @classmethod
    def of(cls, coarse: Raster, fine: Raster, names: tuple[str, str]) -> CoarseGrid:
        """Place the rasters, which have these `names` in messages."""
        import pyproj

        target, source = _place(coarse, names[0]), _place(fine, names[1])
        crss, transformer = (map_crs(source), map_crs(target)), None
        if None not in crss and not crss[0].equals(crss[1], ignore_axis_order=True):
            transformer = pyproj.Transformer.from_crs(*crss, always_xy=True)
        transposed = (source.dims == fine.grid.dims) != (target.dims == coarse.grid.dims)
        order, west = [1, 0] if transposed else [0, 1], None
        if target.in_degrees:
            west = float(target.on_map(np.array([0, target.sizes[0]]), np.zeros(2))[0].min())
        grid_map = GridMap(
            _oriented_matrix(fine, source)[:2],
            transformer,
            np.linalg.inv(_oriented_matrix(coarse, target))[order],
            tuple(coarse.grid.shape[k] for k in order),
            west,
            tuple(size / 2 for size in fine.grid.shape),
        )
        samples = np.ix_(*(np.linspace(0.5, size - 0.5, _SAMPLES) for size in fine.grid.shape))
        if (grid_map.labels(*samples) < 0).all():
            raise ValueError(
                f"{names[0]} does not overlap {names[1]} anywhere. Check that both have the right "
                "coordinates and CRS."
            )
        return cls(coarse, grid_map, transposed)

    def arranged(self, stored: Any) -> Any:
        """Turn a numpy or dask array on the stored coarse grid to the order of the `grid_map`."""
        oriented = stored[..., *self.coarse.grid.flips]
        return oriented.swapaxes(-1, -2) if self.transposed else oriented
