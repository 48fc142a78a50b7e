"""The layers of one pixel as a Gaussian vector: each given the observed others.

The covariance is swept on the observed layers. That leaves the negated precision among those, the
regression of the gaps on them, and the covariance of the gaps given them. Neighbouring pixels have
nearly the same gaps, so only the layers that differ are swept, in or out.
"""

from __future__ import annotations

import numpy as np

from xrlattice.compiled.jit import compiled_loop, inner
from xrlattice.core.types import Array

# Rounding adds up, so after so many sweeps the matrix starts afresh.
_MOST_SWEEPS = 4096
# Pixels that are turned layer-last at a time, which then stay in the processor's cache.
_BLOCK = 64


@inner
def _sweep(matrix: Array, row: Array, layer: int, sign: float) -> None:
    """Into the observed layers if the `sign` is 1, and out of them if it is −1."""
    size, reciprocal = np.uint64(len(matrix)), 1 / matrix[layer, layer]
    for j in range(size):
        row[j] = matrix[layer, j]
    for i in range(size):
        factor = row[i] * reciprocal
        for j in range(size):
            matrix[i, j] -= factor * row[j]
    for j in range(size):
        matrix[layer, j] = matrix[j, layer] = sign * reciprocal * row[j]
    matrix[layer, layer] = -reciprocal


@compiled_loop
def condition(
    centres: Array, covariance: Array, values: Array, means: Array, variances: Array, of_gaps: Array
) -> None:
    """Fill `means` and `variances` for `values` over (layer, pixel), with NaN in gaps.

    Unless it is empty, `of_gaps` gains the covariance of each pixel's gaps.
    """
    count, size = len(centres), np.uint64(len(centres))
    matrix, swept, sweeps = covariance.copy(), np.zeros(count, np.bool_), 0
    row, diagonal = np.empty(count), np.empty(count)
    block, totals, spreads = np.empty((3, _BLOCK, count))
    for start in range(0, values.shape[1], _BLOCK):
        width = min(_BLOCK, values.shape[1] - start)
        if sweeps > _MOST_SWEEPS:
            matrix, swept, sweeps = covariance.copy(), np.zeros(count, np.bool_), 0
        for k in range(count):
            for p in range(width):
                block[p, k] = values[k, start + p] - centres[k]
        for p in range(width):
            before, own, total = sweeps, block[p], totals[p]
            for k in range(size):
                total[k] = 0.0
                if np.isnan(own[k]) == swept[k]:
                    swept[k] = not swept[k]
                    _sweep(matrix, row, k, 1.0 if swept[k] else -1.0)
                    sweeps += 1
            if sweeps > before or not p:
                for k in range(size):
                    diagonal[k] = -1 / matrix[k, k] if swept[k] else matrix[k, k]
            for k in range(size):
                if swept[k]:
                    value = own[k]
                    for j in range(size):
                        total[j] += value * matrix[k, j]
                elif len(of_gaps):
                    for j in range(size):
                        of_gaps[k, j] += 0.0 if swept[j] else matrix[k, j]
            for k in range(size):
                total[k] = own[k] + diagonal[k] * total[k] if swept[k] else total[k]
                spreads[p, k] = diagonal[k]
        for k in range(count):
            for p in range(width):
                means[k, start + p] = centres[k] + totals[p, k]
                variances[k, start + p] = spreads[p, k]
