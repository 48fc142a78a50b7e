"""Find each cell's nearest earlier cells, and read the data at them."""

from __future__ import annotations

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop
from xrlattice.core.types import Array


@compiled_loop
def fingerprints(
    rank: Array, cells: Array, offsets: Array, codes: Array, most: int, out: Array
) -> None:
    """Sum the `codes` of the first `most` offsets that lead from each cell to a lower rank."""
    for c in range(len(cells)):
        cell = cells[c]
        cell_rank = rank[cell]
        n_found, total = 0, np.uint64(0)
        for k in range(len(offsets)):
            if rank[np.uint64(cell + offsets[k])] < cell_rank:
                total += codes[k]
                n_found += 1
                if n_found == most:
                    break
        out[c] = total


@compiled_loop
def number_distinct(keys: Array, slots: Array, labels: Array, first: Array) -> int:
    """Label equal keys alike, by open addressing in `slots`: all −1, a power of two long."""
    mask = np.uint64(len(slots) - 1)
    count = 0
    for i in range(len(keys)):
        slot = keys[i] & mask
        while slots[slot] >= 0 and keys[first[slots[slot]]] != keys[i]:
            slot = (slot + np.uint64(1)) & mask
        if slots[slot] < 0:
            slots[slot] = count
            first[count] = i
            count += 1
        labels[i] = slots[slot]
    return count


@compiled_loop
def list_neighbours(rank: Array, cells: Array, offsets: Array, out: Array, sizes: Array) -> None:
    """Write which of the offsets `fingerprints` took for each cell, and how many."""
    for c in range(len(cells)):
        n_found = 0
        for k in range(len(offsets)):
            if rank[cells[c] + offsets[k]] < rank[cells[c]]:
                out[c, n_found] = k
                n_found += 1
                if n_found == out.shape[1] - 1:
                    break
        sizes[c] = n_found


@compiled_loop
def by_pattern(cells: Array, labels: Array, kept: Array, starts: Array, count: int) -> Array:
    """Return the cells of the `kept` patterns, sorted in the order of those patterns.

    The cells of the k-th begin at `starts[k]`. There are `count` labels.
    """
    out, ends = np.empty(starts[-1], np.int64), np.empty(count, np.int64)
    for label in range(count):
        ends[label] = -1
    for k in range(len(kept)):
        ends[kept[k]] = starts[k]
    for c in range(len(cells)):
        if ends[labels[c]] >= 0:
            out[ends[labels[c]]] = cells[c]
            ends[labels[c]] += 1
    return out


@compiled_loop
def gather(fields: Array, cells: Array, starts: Array, steps: Array, sizes: Array) -> Array:
    """Return a row for each cell of some patterns, whose cells begin at the `starts`.

    A row has the variables of `vecchia_terms` for each field, and then a one.
    """
    width = steps.shape[1]
    out = np.zeros((starts[-1] - starts[0], len(fields) * width + 1))
    for p in range(len(sizes)):
        size, step = sizes[p], steps[p]
        for c in range(starts[p], starts[p + 1]):
            out[c - starts[0], -1] = 1
            for k in range(len(fields)):
                field, cell, nearest = fields[k], cells[c], 0.0
                row = out[c - starts[0], k * width :]
                if size:
                    nearest = field[cell + step[0]]
                    for i in range(np.uint64(size - 1)):
                        row[i] = field[np.uint64(cell + step[i + np.uint64(1)])] - nearest
                    row[size - 1] = nearest
                row[size] = field[cell] - nearest
    return out


@compiled_loop
def into_columns(flat: Array, sizes: Array, constant: bool, out: Array) -> None:
    """Unpack the `flat` rows of `gather` into the zeroed `out`, over (row, column, variable).

    If there is a `constant`, it becomes the second column.
    """
    width = out.shape[2]
    for r in range(len(flat)):
        for k in range(out.shape[1] - constant):
            into, source = out[r, k + (constant and k > 0)], flat[r, k * width :]
            for i in range(np.uint64(width)):
                into[i] = source[i]
        if constant:
            out[r, 1, max(sizes[r] - 1, 0)] = flat[r, -1]
