"""The sparse factor of the gap cells given the observed ones: its neighbours, and sweeps with it.

`rank` holds each gap cell's place in the ordering, from 1, and at an observed cell minus its flat
index. A vector over the gaps has a spare 0 in front, which stands in for observed neighbours.
Row p of `weights` is pattern p's regression on its neighbours, and `labels` gives each cell's
pattern. The cells of one call have the ranks from `first` on.
"""

from __future__ import annotations

import numpy as np

from xrlattice.compiled.jit import compiled_loop
from xrlattice.compiled.simd import LANES, as_lanes
from xrlattice.core.types import Array

# Four vector registers. In 2-D, cells of one colour are then four strides apart.
PROBES = 4 * LANES


@compiled_loop
def search(
    rank: Array, cells: Array, steps: Array, codes: Array, lists: Array, keys: Array, out: Array
) -> None:
    """The first few `steps` of each list that lead to an earlier cell, and the sum of their codes.

    A row of `lists` is a start, a stop and how many to take. `out` has a row for each cell, or one
    for all if only the `keys` are wanted.
    """
    for c in range(len(cells)):
        cell, row = cells[c], out[min(c, len(out) - 1)]
        own, found, total = rank[cell], 0, np.uint64(0)
        for each in range(len(lists)):
            most = found + lists[each, 2]
            for k in range(np.uint64(lists[each, 0]), np.uint64(lists[each, 1])):
                if rank[np.uint64(cell + steps[k])] < own:
                    total += codes[k]
                    row[np.uint64(found)] = k
                    found += 1
                    if found == most:
                        break
        keys[c] = total


@compiled_loop
def link(rank: Array, cells: Array, labels: Array, steps: Array, out: Array) -> None:
    """The ranks of each cell's neighbours. A step of 0 pads a row, and has no weight."""
    for c in range(len(cells)):
        step = steps[labels[c]]
        for k in range(len(step)):
            out[c, k] = rank[np.uint64(cells[c] + step[k])]


@compiled_loop
def from_data(
    neighbours: Array, labels: Array, weights: Array, first: int, vector: Array, field: Array
) -> None:
    """Each cell's regression on its observed neighbours."""
    for c in range(len(labels)):
        weight, total = weights[labels[c]], 0.0
        for k in range(neighbours.shape[1]):
            if neighbours[c, k] <= 0:
                total += weight[k] * field[np.uint32(-neighbours[c, k])]
        vector[first + c] = total


@compiled_loop
def forward(neighbours: Array, labels: Array, weights: Array, first: int, vector: Array) -> None:
    """Add to each cell, in order, its regression on the gap cells before it."""
    for c in range(len(labels)):
        weight, total = weights[labels[c]], 0.0
        for k in range(neighbours.shape[1]):
            total += weight[k] * vector[np.uint32(max(neighbours[c, k], 0))]
        vector[first + c] += total


@compiled_loop
def backward(neighbours: Array, labels: Array, weights: Array, first: int, vector: Array) -> None:
    """The transpose of `forward`."""
    for c in range(len(labels) - 1, -1, -1):
        weight, own = weights[labels[c]], vector[first + c]
        for k in range(neighbours.shape[1]):
            if neighbours[c, k] > 0:
                vector[np.uint32(neighbours[c, k])] += weight[k] * own


@compiled_loop
def probe(
    neighbours: Array,
    labels: Array,
    weights: Array,
    first: int,
    colours: Array,
    noise: Array,
    vectors: Array,
    squares: Array,
) -> None:
    """`forward` on `PROBES` vectors at once, adding up their squares at each cell.

    Each cell's `noise`, if there is any, enters the vector of its colour.
    """
    grouped = as_lanes(vectors.reshape(len(vectors), 4, LANES))
    for c in range(len(labels)):
        weight, own = weights[labels[c]], first + c
        p = q = r = s = grouped[0, 0]
        for k in range(neighbours.shape[1]):
            other, factor = np.uint32(max(neighbours[c, k], 0)), weight[k]
            p, q = p + factor * grouped[other, 0], q + factor * grouped[other, 1]
            r, s = r + factor * grouped[other, 2], s + factor * grouped[other, 3]
        grouped[own, 0], grouped[own, 1], grouped[own, 2], grouped[own, 3] = p, q, r, s
        if len(noise):
            vectors[own, colours[c]] += noise[c]
        total = 0.0
        for lane in range(PROBES):
            total += vectors[own, lane] ** 2
        squares[own] += total
