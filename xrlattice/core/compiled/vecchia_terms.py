"""The distribution of a cell given a pattern of neighbours, and its derivatives.

A pattern is a row of `places` into a `table` of γ whose last entry is R(0): γ between neighbours i
and j is ``table[centre + places[i] - places[j]]``. The cell itself stands after its neighbours, at
place 0.

The variables are those of `increments` for the neighbours, nearest first, then the cell's
increment. Patterns of one size are factored in batches, one pattern to a lane.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.compiled.cholesky import dot, factor, solve_lower, solve_upper
from xrlattice.core.compiled.increments import fill_lower, increment_row
from xrlattice.core.compiled.jit import compiled_loop, inner
from xrlattice.core.compiled.lanes import LANES, as_lanes
from xrlattice.core.types import Array


@inner
def workspace(width: int) -> tuple[Array, Array, Array]:
    """Allocate the `matrices`, `weights` and `variances` that `factor_batch` writes."""
    return np.zeros((width + 3, width, LANES)), np.zeros((LANES, width)), np.zeros(LANES)


@inner
def factor_batch(
    table: Array,
    centres: Array,
    places: Array,
    sizes: Array,
    first: int | np.int64,
    matrices: Array,
    weights: Array,
    variances: Array,
) -> int:
    """Factor the patterns from `first` on that make one batch, and return how many they are.

    Each lane gets the filter that gives the cell's residual, and that residual's variance (NaN on
    failure).
    """
    size, count = sizes[first], 1
    while count < LANES and first + count < len(sizes) and sizes[first + count] == size:
        count += 1
    for lane in range(LANES):
        p = first + min(lane, count - 1)
        centre, place, lane_matrix, to_first = (
            centres[p],
            places[p],
            matrices[:, :, lane],
            weights[lane],
        )
        fill_lower(table, table[-1], centre, place, size, to_first, lane_matrix)
        if size:
            gamma = increment_row(table, centre, place, to_first, size - 1, lane_matrix[size])
            lane_matrix[size, size - 1], lane_matrix[size, size] = -gamma, 2 * gamma
    matrix = as_lanes(matrices)
    factor(matrix, size + 1, size + 1)
    solve_upper(matrix, size, matrix[size])
    for lane in range(count):
        for i in range(size):
            weights[lane, i] = -matrices[size, i, lane]
        weights[lane, size] = 1.0
        variances[lane] = 1 / matrices[size, size, lane] ** 2
    return count


@inner
def onto_cells(weights: Array, size: int, out: Array) -> float:
    """Turn weights on the variables into weights on the cells, and return their exact sum."""
    out[size] = weights[size]
    if size == 0:
        return weights[0]
    total = weights[size - 1]
    first = total - weights[size]
    for i in range(1, size):
        out[i] = weights[i - 1]
        first -= weights[i - 1]
    out[0] = first
    return total


@compiled_loop
def cross_products(
    table: Array,
    centres: Array,
    places: Array,
    sizes: Array,
    counts: Array,
    starts: Array,
    rows: Array,
    products: Array,
) -> float:
    """Add up the products of whitened columns in `products`; return the log-determinant."""
    matrices, weights, variances = workspace(places.shape[1])
    residual, log_determinant, first = np.zeros(rows.shape[1]), 0.0, np.int64(0)
    while first < len(sizes):
        count = factor_batch(table, centres, places, sizes, first, matrices, weights, variances)
        for lane in range(count):
            p, weight, precision = first + lane, weights[lane], 1 / variances[lane]
            log_determinant -= counts[p] * np.log(precision)
            for r in range(starts[p], starts[p + 1]):
                for a in range(len(residual)):
                    residual[a] = dot(weight, rows[r, a], sizes[p] + 1)
                    for b in range(a + 1):
                        products[a, b] += residual[a] * residual[b] * precision
        first += count
    return log_determinant


@compiled_loop
def combined(rows: Array, weights: Array) -> Array:
    """Return the weighted sum of the columns of each row."""
    out = np.zeros((len(rows), rows.shape[2]))
    for r in range(len(rows)):
        for column in range(len(weights)):
            for i in range(np.uint64(rows.shape[2])):
                out[r, i] += weights[column] * rows[r, column, i]
    return out


@compiled_loop
def table_gradient(
    table: Array,
    centres: Array,
    places: Array,
    sizes: Array,
    counts: Array,
    starts: Array,
    residuals: Array,
    gradient: Array,
) -> None:
    """Add the derivative of the deviance in each table entry, for standardised `residuals`."""
    width, first = places.shape[1], np.int64(0)
    matrices, weights, variances = workspace(width)
    pulls, squares = np.zeros((width, LANES)), np.zeros(LANES)
    pull, left, right = np.zeros(width), np.zeros(width), np.zeros(width)
    while first < len(sizes):
        size = sizes[first]
        count = factor_batch(table, centres, places, sizes, first, matrices, weights, variances)
        for lane in range(count):
            squares[lane] = 0.0
            for i in range(width):
                pull[i] = 0.0
            for r in range(starts[first + lane], starts[first + lane + 1]):
                error = dot(weights[lane], residuals[r], size + 1)
                squares[lane] += error * error
                for i in range(np.uint64(size)):
                    pull[i] += error * residuals[r, i]
            for i in range(width):
                pulls[i, lane] = pull[i]
        solve_lower(as_lanes(matrices), size, as_lanes(pulls))
        solve_upper(as_lanes(matrices), size, as_lanes(pulls))
        for lane in range(count):
            p, weight, precision = first + lane, weights[lane], 1 / variances[lane]
            excess, place = counts[p] - squares[lane] * precision, places[p]
            for i in range(size + 1):
                pull[i] = (excess * weight[i] - 2 * pulls[i, lane]) * precision
            # The deviance changes by leftᵀ dΣ right.
            gradient[-1] += onto_cells(weight, size, left) * onto_cells(pull, size, right)
            for i in range(1, size + 1):
                base, left_i, right_i = centres[p] + place[i], left[i], right[i]
                for j in range(np.uint64(i)):
                    gradient[np.uint64(base - place[j])] -= left_i * right[j] + left[j] * right_i
        first += count


@inner
def _moved(
    slopes: Array, centre: int, places: Array, size: int, on_cells: Array, out: Array
) -> None:
    """Write to `out` −dΓ times a filter on the cells. `slopes` is the derivative of the table."""
    for i in range(size + 1):
        total, base, weight = 0.0 * slopes[0], centre + places[i], on_cells[i]
        for j in range(np.uint64(i)):
            change = slopes[np.uint64(base - places[j])]
            total -= change * on_cells[j]
            out[j] -= change * weight
        out[i] = total


@compiled_loop
def in_lanes(slopes: Array, entries: Array) -> Array:
    """Rearrange `slopes` from (parameter, entry) to (group, entry, lane), a parameter to a lane.

    Only the given `entries` are kept. Spare lanes are 0.
    """
    out = np.zeros((-(-len(slopes) // LANES), len(entries), LANES))
    for k in range(len(slopes)):
        for place in range(len(entries)):
            out[k // LANES, place, k % LANES] = slopes[k, entries[place]]
    return out


@compiled_loop
def score_factors(
    table: Array,
    slopes: Array,
    centres: Array,
    places: Array,
    sizes: Array,
    counts: Array,
    out: Array,
) -> None:
    """Fill out[k, p] so that Σ_p out[k, p] · out[l, p] is the expected Hessian of the deviance.

    `slopes` are the derivatives of `table` in each parameter k, `in_lanes`.
    """
    width, first = places.shape[1], np.int64(0)
    matrices, weights, variances = workspace(width)
    on_cells, moved = np.zeros(width), np.zeros((width, LANES))
    sides = np.zeros((len(out), width, LANES))
    while first < len(sizes):
        size = sizes[first]
        count = factor_batch(table, centres, places, sizes, first, matrices, weights, variances)
        for lane in range(count):
            p, total = first + lane, onto_cells(weights[lane], size, on_cells)
            for k in range(len(out)):
                group, slope_lane = divmod(k, LANES)
                if slope_lane == 0:  # here the lanes hold parameters
                    _moved(
                        as_lanes(slopes[group]),
                        centres[p],
                        places[p],
                        size,
                        on_cells,
                        as_lanes(moved),
                    )
                of_constant = total * slopes[group, -1, slope_lane]
                of_variance = total * of_constant
                for i in range(size + 1):
                    of_variance += on_cells[i] * moved[i, slope_lane]
                out[k, p, size] = np.sqrt(counts[p]) * of_variance / variances[lane]
                for i in range(1, size):
                    sides[k, i - 1, lane] = moved[i, slope_lane] - moved[0, slope_lane]
                sides[k, max(size - 1, 0), lane] = moved[0, slope_lane] + of_constant
        for k in range(len(out)):
            solve_lower(as_lanes(matrices), size, as_lanes(sides[k]))
            for lane in range(count):
                spread = np.sqrt(2 * counts[first + lane] / variances[lane])
                for i in range(size):
                    out[k, first + lane, i] = spread * sides[k, i, lane]
        first += count
