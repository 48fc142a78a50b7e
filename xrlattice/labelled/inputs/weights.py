"""`weights=`: a raster of them, or the cells' areas; and the warning that those are needed."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.raster.areas import cell_areas
from xrlattice.labelled.raster.read import Layer, Raster
from xrlattice.models.observations.areas import CellAreas

# Areas that differ more within a zone or block make a plain mean misleading.
_MOST_SPREAD = 0.05


def read_weights(raster: Raster, weights: Any) -> Layer | CellAreas | None:
    if weights is None:
        return None
    if isinstance(weights, str) and weights == "area":
        if (areas := cell_areas(raster)) is None:
            raise ValueError(
                f"weights='area' needs a map, and the lattice dims {raster.grid.dims} are not an x "
                "and a y with coordinates. Pass a raster of the areas instead."
            )
        return areas
    if not np.ndim(weights):
        raise ValueError(f"weights={weights!r} is not valid. Pass 'area', or a raster of weights.")
    layer = raster.align(weights, "weights=")
    if layer.stored.size != raster.n_cells:
        raise ValueError("weights= must be one raster on the lattice dims. Select one slice of it.")
    return layer


def block_boxes(shape: Sequence[int], block: Sequence[int], areas: CellAreas) -> Array:
    """Return the boxes of enough blocks to meet every node of the areas' table.

    They are the first and last stored cells, over (block, dim, 2).
    """
    starts = [
        np.unique(nodes // size) * size for nodes, size in zip(areas.nodes, block, strict=True)
    ]
    first = np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(-1, len(shape))
    return np.stack([first, np.minimum(first + block, shape) - 1], axis=-1)


def warn_of_unequal_areas(raster: Raster, boxes: Callable[[], Array] | Sequence[int]) -> None:
    """Warn if the cells within a zone or a block differ much in area.

    `boxes` is a function that gives the boxes of the zones, or else the sides of a block.
    """
    areas = cell_areas(raster)
    if areas is None or areas.table.max() <= (1 + _MOST_SPREAD) * areas.table.min():
        return
    kind = "zone" if callable(boxes) else "block"
    if not callable(boxes):
        boxes = functools.partial(block_boxes, raster.grid.shape, boxes, areas)
    if (spread := areas.spread(boxes())) > _MOST_SPREAD:
        amount = f"{spread:.0%}" if spread < 1 else f"a factor of {spread + 1:.3g}"
        warn(
            f"The cells of a {kind} differ in area by up to {amount}, and yet count alike. Pass "
            "weights='area', or a raster of ones to keep equal weights."
        )
