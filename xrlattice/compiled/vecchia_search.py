"""Find each cell's nearest earlier cells, and read the data at them."""

from __future__ import annotations

import numpy as np

from xrlattice.compiled.jit import compiled_loop
from xrlattice.core.types import Array


@compiled_loop
def fingerprints(
    rank: Array, cells: Array, offsets: Array, codes: Array, most: int, out: Array
) -> None:
    """Sum the `codes` of the first `most` offsets that lead from each cell to a lower rank."""
    for c in range(len(cells)):
        cell = cells[c]
        own = rank[cell]
        found, total = 0, np.uint64(0)
        for k in range(len(offsets)):
            if rank[np.uint64(cell + offsets[k])] < own:
                total += codes[k]
                found += 1
                if found == most:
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
        found = 0
        for k in range(len(offsets)):
            if rank[cells[c] + offsets[k]] < rank[cells[c]]:
                out[c, found] = k
                found += 1
                if found == out.shape[1] - 1:
                    break
        sizes[c] = found


@compiled_loop
def gather(
    field: Array, cells: Array, labels: Array, steps: Array, sizes: Array, out: Array, column: int
) -> None:
    """The variables of `vecchia_terms` at each cell, written from `column` on."""
    for c in range(len(cells)):
        cell, step, size, row = cells[c], steps[labels[c]], sizes[labels[c]], out[c, column:]
        nearest = 0.0
        if size:
            nearest = field[cell + step[0]]
            for i in range(1, size):
                row[i - 1] = field[np.uint64(cell + step[i])] - nearest
            row[size - 1] = nearest
        row[size] = field[cell] - nearest
