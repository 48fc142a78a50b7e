"""Distances in steps to neighbouring cells, diagonal ones included, by two passes over a grid."""

from __future__ import annotations

from xrlattice.compiled.jit import compiled_loop
from xrlattice.core.types import Array


@compiled_loop
def relax(field: Array, inner: Array, offsets: Array, lengths: Array) -> None:
    """Lower each cell to the least, over all cells, of their value plus their distance.

    `field` is over (slice, flat cell), and has a border of cells that are not `inner`. `offsets`
    lead to the neighbours that come later.
    """
    size = field.shape[1]
    for own in field:
        for sign in (-1, 1):
            for count in range(size):
                cell = count if sign < 0 else size - 1 - count
                if inner[cell]:
                    least = own[cell]
                    for k in range(len(offsets)):
                        least = min(least, own[cell + sign * offsets[k]] + lengths[k])
                    own[cell] = least
