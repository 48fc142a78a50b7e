"""The distribution of a cell given a pattern of neighbours, and its derivatives.

A pattern is a row of `places` into `lookup`, which leads to a `table` of γ whose last entry is
R(0): γ between neighbours i and j is ``table[lookup[centre + places[i] - places[j]]]``. The cell
itself stands after its neighbours, at place 0.
"""

from __future__ import annotations

import numpy as np

from xrlattice.families.base import Array
from xrlattice.numerics.kernels._compile import kernel
from xrlattice.numerics.kernels.cholesky import factor, solve_lower, solve_upper


@kernel
def factor_pattern(
    table: Array,
    lookup: Array,
    centre: int,
    places: Array,
    size: int,
    matrix: Array,
    weights: Array,
) -> float:
    """The cell's conditional variance (NaN on failure); `weights` gets its residual filter.

    The variables are the increments of the other neighbours over the nearest, then the nearest
    itself, then the cell's increment. R(0) then enters one diagonal entry and cancels nowhere.
    """
    if size == 0:
        weights[0] = 1.0
        return table[-1]
    for i in range(1, size + 1):
        weights[i - 1] = table[lookup[centre + places[i] - places[0]]]
    for i in range(size):
        row = matrix[i if i < size - 1 else size]
        base, own = centre + places[i + 1], weights[i]
        for j in range(np.uint64(i)):
            row[j] = (
                own
                + weights[j]
                - table[np.uint32(lookup[np.uint64(base - places[j + np.uint64(1)])])]
            )
        if i < size - 1:
            row[i] = 2 * own
            matrix[size - 1, i] = -own
        else:
            row[size - 1], row[size] = -own, 2 * own
    matrix[size - 1, size - 1] = table[-1]
    if not factor(matrix, size + 1, size + 1):
        return np.nan
    for i in range(size):
        weights[i] = -matrix[size, i]
    solve_upper(matrix, size, weights)
    weights[size] = 1.0
    return 1 / matrix[size, size] ** 2


@kernel
def onto_cells(weights: Array, size: int, out: Array) -> float:
    """Turn weights on the variables into weights on the cells, and return their exact sum."""
    out[size] = weights[size]
    if size == 0:
        return weights[0]
    total = weights[size - 1]
    out[0] = total - weights[size]
    for i in range(1, size):
        out[i] = weights[i - 1]
        out[0] -= weights[i - 1]
    return total


@kernel
def cross_products(
    table: Array,
    lookup: Array,
    centres: Array,
    places: Array,
    sizes: Array,
    counts: Array,
    starts: Array,
    rows: Array,
    products: Array,
) -> float:
    """Add up the products of whitened columns in `products`; return the log-determinant."""
    width, columns = places.shape[1], rows.shape[1]
    matrix, weights, residual = np.zeros((width + 3, width)), np.zeros(width), np.zeros(columns)
    log_determinant = 0.0
    for p in range(len(sizes)):
        size = sizes[p]
        variance = factor_pattern(table, lookup, centres[p], places[p], size, matrix, weights)
        log_determinant += counts[p] * np.log(variance)
        for r in range(starts[p], starts[p + 1]):
            for a in range(columns):
                total, row = 0.0, rows[r, a]
                for i in range(np.uint64(size + 1)):
                    total += weights[i] * row[i]
                residual[a] = total
                for b in range(a + 1):
                    products[a, b] += total * residual[b] / variance
    return log_determinant


@kernel
def table_gradient(
    table: Array,
    lookup: Array,
    centres: Array,
    places: Array,
    sizes: Array,
    counts: Array,
    starts: Array,
    residuals: Array,
    gradient: Array,
) -> None:
    """Add the derivative of the deviance in each table entry, for standardised `residuals`."""
    width = places.shape[1]
    matrix, weights, pull = np.zeros((width + 3, width)), np.zeros(width), np.zeros(width)
    left, right = np.zeros(width), np.zeros(width)
    for p in range(len(sizes)):
        size, place = sizes[p], places[p]
        variance = factor_pattern(table, lookup, centres[p], place, size, matrix, weights)
        squares = 0.0
        for i in range(width):
            pull[i] = 0.0
        for r in range(starts[p], starts[p + 1]):
            error, row = 0.0, residuals[r]
            for i in range(np.uint64(size + 1)):
                error += weights[i] * row[i]
            squares += error * error
            for i in range(np.uint64(size)):
                pull[i] += error * row[i]
        solve_lower(matrix, size, pull)
        solve_upper(matrix, size, pull)
        excess = counts[p] - squares / variance
        for i in range(size + 1):
            pull[i] = (excess * weights[i] - 2 * pull[i]) / variance
        # The deviance changes by leftᵀ dΣ right.
        gradient[-1] += onto_cells(weights, size, left) * onto_cells(pull, size, right)
        for i in range(1, size + 1):
            base = centres[p] + place[i]
            for j in range(np.uint64(i)):
                entry = np.uint32(lookup[np.uint64(base - place[j])])
                gradient[entry] -= left[i] * right[j] + left[j] * right[i]


@kernel
def score_factors(
    table: Array,
    slopes: Array,
    lookup: Array,
    centres: Array,
    places: Array,
    sizes: Array,
    counts: Array,
    out: Array,
) -> None:
    """Fill out[k, p] so that Σ_p out[k, p] · out[l, p] is the expected Hessian of the deviance.

    ``slopes[k]`` is the derivative of `table` in parameter k.
    """
    width = places.shape[1]
    matrix, weights = np.zeros((width + 3, width)), np.zeros(width)
    on_cells, moved = np.zeros(width), np.zeros(width)
    entries = np.zeros((width, width), np.uint32)
    for p in range(len(sizes)):
        size, place = sizes[p], places[p]
        variance = factor_pattern(table, lookup, centres[p], place, size, matrix, weights)
        total = onto_cells(weights, size, on_cells)
        for i in range(size + 1):
            for j in range(i):
                entries[i, j] = lookup[centres[p] + place[i] - place[j]]
        for k in range(len(slopes)):
            slope, row = slopes[k], out[k, p]
            for i in range(size + 1):
                own, entry, weight = 0.0, entries[i], on_cells[i]
                for j in range(np.uint64(i)):
                    change = slope[entry[j]]
                    own -= change * on_cells[j]
                    moved[j] -= change * weight
                moved[i] = own
            of_variance = total * total * slope[-1]
            for i in range(size + 1):
                of_variance += on_cells[i] * moved[i]
            for i in range(1, size):
                row[i - 1] = moved[i] - moved[0]
            if size:
                row[size - 1] = moved[0] + total * slope[-1]
            solve_lower(matrix, size, row)
            for i in range(size):
                row[i] *= np.sqrt(2 * counts[p] / variance)
            row[size] = np.sqrt(counts[p]) * of_variance / variance
