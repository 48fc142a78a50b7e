"""The sparse factor of the gap cells given the observed ones: its neighbours, and sweeps with it.

`rank` holds each gap cell's place in the ordering, from 1, and at an observed cell minus its flat
index. A vector over the gaps has a spare 0 in front, which stands in for observed neighbours.
Row p of `weights` is pattern p's regression on its neighbours, and `labels` gives each cell's
pattern. The cells of one call have the ranks from `first` on.
"""

from __future__ import annotations

import heapq

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop
from xrlattice.core.compiled.lanes import LANES, as_lanes
from xrlattice.core.types import Array

# The probes fill four vector registers. In 2-D, cells of one colour are then four strides apart.
PROBES = 4 * LANES
# A term under this share of a zone's variance is not passed on. Thousands of such terms together
# change its root by under 1%.
_NEGLIGIBLE = 1e-8


@compiled_loop
def search(
    rank: Array, cells: Array, steps: Array, codes: Array, lists: Array, keys: Array, out: Array
) -> None:
    """Find the first few `steps` of each list that lead from each cell to an earlier one.

    Their indices go to `out`, and the sum of their `codes` to `keys`.

    A row of `lists` is a start, a stop and how many to take. `out` has a row for each cell, or one
    for all if only the `keys` are wanted.
    """
    for c in range(len(cells)):
        cell, row = cells[c], out[min(c, len(out) - 1)]
        cell_rank, n_found, total = rank[cell], 0, np.uint64(0)
        for list_index in range(len(lists)):
            most = n_found + lists[list_index, 2]
            for k in range(np.uint64(lists[list_index, 0]), np.uint64(lists[list_index, 1])):
                if rank[np.uint64(cell + steps[k])] < cell_rank:
                    total += codes[k]
                    row[np.uint64(n_found)] = k
                    n_found += 1
                    if n_found == most:
                        break
        keys[c] = total


@compiled_loop
def link(rank: Array, cells: Array, labels: Array, steps: Array, out: Array) -> None:
    """Write to `out` the ranks of each cell's neighbours.

    A step of 0 pads a row, and has no weight.
    """
    for c in range(len(cells)):
        step = steps[labels[c]]
        for k in range(len(step)):
            out[c, k] = rank[np.uint64(cells[c] + step[k])]


@compiled_loop
def from_data(
    neighbours: Array, labels: Array, weights: Array, first: int, vector: Array, field: Array
) -> None:
    """Write to `vector` each cell's regression on its observed neighbours."""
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
    """Apply the transpose of `forward` to `vector`, in place."""
    for c in range(len(labels) - 1, -1, -1):
        weight, value = weights[labels[c]], vector[first + c]
        for k in range(neighbours.shape[1]):
            if neighbours[c, k] > 0:
                vector[np.uint32(neighbours[c, k])] += weight[k] * value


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
    """Run `forward` on `PROBES` vectors at once, adding up their squares at each cell.

    Each cell's `noise`, if there is any, enters the vector of its colour.
    """
    grouped = as_lanes(vectors.reshape(len(vectors), 4, LANES))
    for c in range(len(labels)):
        weight, rank = weights[labels[c]], first + c
        p = q = r = s = grouped[0, 0]
        for k in range(neighbours.shape[1]):
            neighbour, factor = np.uint32(max(neighbours[c, k], 0)), weight[k]
            p, q = p + factor * grouped[neighbour, 0], q + factor * grouped[neighbour, 1]
            r, s = r + factor * grouped[neighbour, 2], s + factor * grouped[neighbour, 3]
        grouped[rank, 0], grouped[rank, 1], grouped[rank, 2], grouped[rank, 3] = p, q, r, s
        if len(noise):
            vectors[rank, colours[c]] += noise[c]
        total = 0.0
        for lane in range(PROBES):
            total += vectors[rank, lane] ** 2
        squares[rank] += total


@compiled_loop
def backward_sparse(
    neighbours: Array,
    labels: Array,
    weights: Array,
    first: int,
    deviations: Array,
    errors: Array,
    entries: tuple[Array, Array, Array],
    totals: Array,
    work: Array,
) -> tuple[Array, Array, Array]:
    """Run `backward` on each zone's pair of sparse vectors, and sum the products of their noises.

    `entries` are each zone's start, then the ranks and the pairs of values. What passes on to
    earlier subgrids is returned in the same form. A value too small to matter, by its cell's
    standard error in `errors`, is not passed on. `work` has three zeros for each rank.
    """
    starts, ranks, values = entries
    passed_starts, passed, passed_values = np.zeros_like(starts), [0][:0], [0.0][:0]
    for zone in range(len(totals)):
        heap, earlier = [0][:0], len(passed)
        for k in range(starts[zone], starts[zone + 1]):
            rank = int(ranks[k])
            work[rank, 0], work[rank, 1], work[rank, 2] = values[k, 0], values[k, 1], 1
            if rank < first:
                passed.append(rank)
            else:
                heap.append(-rank)
        heapq.heapify(heap)
        while heap:
            rank = -heapq.heappop(heap)
            left, right = work[rank, 0], work[rank, 1]
            work[rank, :] = 0
            totals[zone] += left * right * deviations[rank] ** 2
            if (left**2 + right**2) * errors[rank] ** 2 < _NEGLIGIBLE * abs(totals[zone]):
                continue
            weight, row = weights[labels[rank - first]], neighbours[rank - first]
            for k in range(len(row)):
                neighbour = int(row[k])
                if 0 < neighbour < rank:
                    work[neighbour, 0] += weight[k] * left
                    work[neighbour, 1] += weight[k] * right
                    if not work[neighbour, 2]:
                        work[neighbour, 2] = 1
                        if neighbour < first:
                            passed.append(neighbour)
                        else:
                            heapq.heappush(heap, -neighbour)
        for k in range(earlier, len(passed)):
            passed_values.append(work[passed[k], 0])
            passed_values.append(work[passed[k], 1])
            work[passed[k], :] = 0
        passed_starts[zone + 1] = len(passed)
    return passed_starts, np.array(passed), np.array(passed_values).reshape(-1, 2)
