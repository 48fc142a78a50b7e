"""Linear interpolation to a periodic grid that is twice as fine, and its transpose."""

from __future__ import annotations

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop
from xrlattice.core.types import Array


@compiled_loop
def transfer(
    source: Array, starts: Array, rows: Array, weights: Array, refines: bool, out: Array
) -> None:
    """Interpolate float32 fields over (field, row, cell) if it `refines`, or else do the transpose.

    Rows are combined by the sparse matrix whose row r has the `rows` and `weights` from `starts[r]`
    on. Along a row, coarse cell i covers the fine cells 2i and 2i + 1, of which the last may lack.
    """
    near, far, zero = np.float32(0.75), np.float32(0.25), np.float32(0)
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    size, count = np.uint64(source.shape[2]), np.uint64(out.shape[2])
    # The line has a copy of each end beyond the other.
    line, last = np.empty(size + three, np.float32), size if refines else two * count
    for k in range(len(out)):
        for r in range(out.shape[1]):
            for i in range(size + two):
                line[i] = zero
            for entry in range(starts[r], starts[r + 1]):
                weight, row = weights[entry], rows[entry]
                for i in range(size):
                    line[i + one] += weight * source[k, row, i]
            line[0], line[last + one] = line[last], line[1]
            if refines:
                for i in range(count // two):
                    out[k, r, two * i] = near * line[i + one] + far * line[i]
                    out[k, r, two * i + one] = near * line[i + one] + far * line[i + two]
                if count % two:
                    out[k, r, count - one] = near * line[size] + far * line[size - one]
            else:
                for i in range(count):
                    j = two * i
                    inner, outer = line[j + one] + line[j + two], line[j] + line[j + three]
                    out[k, r, i] = near * inner + far * outer
