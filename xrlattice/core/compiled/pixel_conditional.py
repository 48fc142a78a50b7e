"""The layers of one pixel as a Gaussian vector: each given the observed others.

The covariance is swept on the observed layers. That leaves the negated precision among those, the
regression of the gaps on them, and the covariance of the gaps given them. Neighbouring pixels have
nearly the same gaps, so only the layers that differ are swept, in or out.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop, inner
from xrlattice.core.compiled.lanes import LANES, as_lanes
from xrlattice.core.types import Array

# Rounding adds up, so after so many sweeps the matrix starts afresh.
_MOST_SWEEPS = 4096
# So many pixels are taken at a time, to stay in the cache. A power of 2 would collide there.
_BLOCK = 112


@inner
def _sweep(
    matrix: Array, rows: Array, row: Array, row_lanes: Array, count: int, layer: int, sign: float
) -> None:
    """Sweep `layer` into the observed layers if the `sign` is 1, and out of them if it is −1.

    `rows` and `row_lanes` are the `matrix` and the spare `row`, in lanes.
    """
    reciprocal, used = 1 / matrix[layer, layer], np.uint64(-(-count // LANES))
    for j in range(used):
        row_lanes[j] = rows[layer, j]
    for i in range(np.uint64(count)):
        factor = row[i] * reciprocal
        for j in range(used):
            rows[i, j] -= factor * row_lanes[j]
    for j in range(np.uint64(count)):
        matrix[layer, j] = matrix[j, layer] = sign * reciprocal * row[j]
    matrix[layer, layer] = -reciprocal


@compiled_loop
def condition(
    centres: Array, covariance: Array, values: Array, base: Array, out: Array, of_gaps: Array
) -> None:
    """Write to `out` each cell's mean and variance, given the other observed layers of its pixel.

    `values` is over (layer, pixel), with NaN in gaps. With a `base` that is not empty, the model is
    of the values less that. `out` then gets the completed values, the variances of the gaps, and
    the squared scores of the other cells. Unless it is empty, `of_gaps` gains the covariance of
    each pixel's gaps.
    """
    count, size = len(centres), np.uint64(len(centres))
    # Rows are padded, so that four sums of lanes run side by side.
    padded = -(-count // (4 * LANES)) * 4 * LANES
    matrix, row, swept = np.zeros((count, padded)), np.zeros(padded), np.zeros(count, np.bool_)
    rows, sums = as_lanes(matrix.reshape(count, -1, LANES)), as_lanes(row.reshape(-1, LANES))
    diagonal, seen, sweeps = np.empty(count, np.float32), np.empty(count, np.uint64), _MOST_SWEEPS
    room = np.zeros((3, count, _BLOCK), np.float32)
    block, totals, spreads = room[0], room[1], room[2]
    changes, zero_lanes = np.empty(_BLOCK, np.bool_), as_lanes(np.zeros((1, LANES)))[0]
    for start in range(0, values.shape[1], _BLOCK):
        width = np.uint64(min(_BLOCK, values.shape[1] - start))
        if sweeps >= _MOST_SWEEPS:
            sweeps = 0
            for k in range(count):  # a copy by slices would take nine seconds to compile
                swept[k] = False
                for other in range(count):
                    matrix[k, other] = covariance[k, other]
        changes[:] = False
        for k in range(count):
            source, centre, into = values[k, start:], np.float32(centres[k]), block[k]
            for p in range(width):
                into[p] = source[p] - centre
            if len(base):
                offsets = base[k, start:]
                for p in range(width):
                    into[p] -= offsets[p]
            for p in range(np.uint64(1), width):
                changes[p] |= np.isnan(source[p]) != np.isnan(source[p - np.uint64(1)])
        first = 0
        while first < width:
            stop = first + 1
            while stop < width and not changes[stop]:
                stop += 1
            for k in range(size):
                if np.isnan(block[k, first]) == swept[k]:
                    swept[k] = not swept[k]
                    _sweep(matrix, rows, row, sums, count, k, 1.0 if swept[k] else -1.0)
                    sweeps += 1
            known = 0
            for k in range(size):
                diagonal[k] = -1 / matrix[k, k] if swept[k] else matrix[k, k]
                seen[known] = k
                known += swept[k]
                if len(of_gaps) and not swept[k]:
                    for j in range(size):
                        of_gaps[k, j] += 0.0 if swept[j] else (stop - first) * matrix[k, j]
            for p in range(np.uint64(first), np.uint64(stop)):
                for j in range(0, padded // LANES, 4):
                    a = b = c = d = zero_lanes
                    q, r, s, t = np.uint64(j), np.uint64(j + 1), np.uint64(j + 2), np.uint64(j + 3)
                    for i in range(np.uint64(known)):
                        layer = seen[i]
                        value = block[layer, p]
                        a, b = a + value * rows[layer, q], b + value * rows[layer, r]
                        c, d = c + value * rows[layer, s], d + value * rows[layer, t]
                    sums[q], sums[r], sums[s], sums[t] = a, b, c, d
                for k in range(size):
                    totals[k, p], spreads[k, p] = row[k], diagonal[k]
            first = stop
        for k in range(count):
            centred, total, spread, centre = block[k], totals[k], spreads[k], np.float32(centres[k])
            given, means, variances = values[k, start:], out[0, k, start:], out[1, k, start:]
            if len(base):
                offsets, squares = base[k, start:], out[2, k, start:]
                for p in range(width):
                    gap, zero = np.isnan(centred[p]), np.float32(0)
                    means[p] = offsets[p] + centre + total[p] if gap else given[p]
                    variances[p] = spread[p] if gap else zero
                    squares[p] = zero if gap else total[p] * total[p] * spread[p]
            else:
                for p in range(width):
                    gap = np.isnan(centred[p])
                    means[p] = centre + total[p] if gap else given[p] + spread[p] * total[p]
                    variances[p] = spread[p]
