"""Distances in steps to neighbouring cells, diagonal ones included, by two passes over a grid."""

from __future__ import annotations

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop
from xrlattice.core.types import Array


@compiled_loop
def relax(field: Array, rows: Array, size: int, offsets: Array, lengths: Array) -> None:
    """Lower each cell to the least, over all cells, of their value plus their distance.

    The int16 `field` is over (slice, flat cell). Within a border it has rows of this `size`, which
    start at `rows`. `offsets` lead to the neighbours that come later; the first is along the row.
    """
    for slice_cells in field:
        for sign in (-1, 1):
            for start in rows if sign < 0 else rows[::-1]:
                row = slice_cells[start : start + size]
                for k in range(1, len(offsets)):
                    neighbours, length = slice_cells[start + sign * offsets[k] :], lengths[k]
                    for j in range(np.uint64(size)):
                        row[j] = min(row[j], np.int16(neighbours[j] + length))
                least, step = np.int64(row[0 if sign < 0 else size - 1]), np.int64(lengths[0])
                for j in range(size):
                    cell = np.uint64(j if sign < 0 else size - 1 - j)
                    least = min(np.int64(row[cell]), least + step)
                    row[cell] = least
