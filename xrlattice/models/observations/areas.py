"""The areas of a grid's cells, from a table that is small whatever the size of the grid."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from xrlattice.core.geometry import interpolate_linearly
from xrlattice.core.types import Array


@dataclasses.dataclass(frozen=True)
class CellAreas:
    """The areas of a grid's cells, interpolated from a coarse `table`.

    The table holds the areas at the `nodes` along each dim, which are stored cells.
    """

    nodes: tuple[Array, ...]
    table: Array
    units: str

    def at(self, cells: Sequence[Array]) -> Array:
        """Return the areas on the tensor grid of these cells."""
        pairs = zip(cells, self.nodes, strict=True)
        positions = [np.interp(indices, nodes, np.arange(len(nodes))) for indices, nodes in pairs]
        return interpolate_linearly(self.table, positions)

    def spread(self, boxes: Array) -> float:
        """Return the largest share by which one area exceeds another within any of the boxes.

        The boxes are given over (box, dim, first and last cell).
        """
        ends = [np.interp(boxes[:, k], n, np.arange(len(n))) for k, n in enumerate(self.nodes)]
        # Areas are smooth, so their extremes lie at a box's corners or near its middle.
        places = np.unique(np.stack(ends, axis=1).round(1), axis=0)
        most = 0.0
        for box in places:
            pairs = zip(box, self.nodes, strict=True)
            areas = self.at(
                [np.interp(np.linspace(e[0], e[1], 5), np.arange(len(n)), n) for e, n in pairs]
            )
            most = max(most, float(areas.max() / max(areas.min(), 1e-300) - 1))
        return most
