"""The sparse inverse Cholesky factor that neighbour patterns define."""

from __future__ import annotations

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop
from xrlattice.core.compiled.vecchia_terms import factor_batch, onto_cells, workspace
from xrlattice.core.types import Array


@compiled_loop
def filters(table: Array, centres: Array, places: Array, sizes: Array, out: Array) -> None:
    """Write to `out` each pattern's whitening weights on its neighbours, then on its cell."""
    matrices, weights, variances = workspace(places.shape[1])
    first = np.int64(0)
    while first < len(sizes):
        count = factor_batch(table, centres, places, sizes, first, matrices, weights, variances)
        for lane in range(count):
            p, spread = first + lane, 1 / np.sqrt(variances[lane])
            onto_cells(weights[lane], sizes[p], out[p])
            for i in range(sizes[p] + 1):
                out[p, i] *= spread
        first += count


@compiled_loop
def apply(
    field: Array,
    cells: Array,
    labels: Array,
    steps: Array,
    weights: Array,
    white: Array,
    back: Array,
) -> None:
    """Write the whitened `field` at each cell to `white`, and add its transpose to `back`."""
    for c in range(len(cells)):
        cell, step, weight = cells[c], steps[labels[c]], weights[labels[c]]
        total = 0.0
        for k in range(len(step)):
            total += weight[k] * field[np.uint64(cell + step[k])]
        white[c] = total
        for k in range(len(step)):
            back[np.uint64(cell + step[k])] += weight[k] * total
