"""Kriging errors of a block of cells, from the observed cells around it.

Cells are flat indices. Their `places` differ by offsets into `gamma`, which is flat and centred.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrlattice.core.compiled.cholesky import dot, factor, solve_upper
from xrlattice.core.compiled.increments import fill_lower, increment_row
from xrlattice.core.compiled.jit import compiled_loop, inner
from xrlattice.core.types import Array


class RunSums(NamedTuple):
    """Runs of targets within a block, whose errors are summed twice: with each column of `mix`.

    A run gets the covariance of the two sums and, if it has a slot, their kriging weights on the
    variables.
    """

    numbers: Array
    mix: Array
    slots: Array
    covariances: Array
    weights: Array
    scratch: Array


@inner
def _sum_runs(
    gamma: Array,
    matrix: Array,
    size: int,
    rows: Array,
    target_gammas: Array,
    places: Array,
    first: int,
    runs: RunSums,
) -> None:
    """Add up the covariances and the kriging weights of the runs in one block.

    The block's targets begin at `first`, and have the whitened `rows`. `target_gammas` has γ
    between each target and the block's first neighbour.
    """
    numbers, mix, slots, covariances, weights, sums = runs
    begin = 0
    for t in range(len(places)):
        run, target_mix = numbers[first + t], mix[first + t]
        for s in range(begin, t + 1):
            pair = (target_mix[0] * mix[first + s, 1] + mix[first + s, 0] * target_mix[1]) / (
                2 if s == t else 1
            )
            between = gamma[len(gamma) // 2 + places[t] - places[s]]
            covariances[run] += pair * (target_gammas[t] + target_gammas[s] - between)
        for i in range(np.uint64(size)):
            sums[0, i] += target_mix[0] * rows[t, i]
            sums[1, i] += target_mix[1] * rows[t, i]
        if t + 1 < len(places) and numbers[first + t + 1] == run:
            continue
        covariances[run] -= dot(sums[0], sums[1], size)
        for column in range(2):
            if slots[run] >= 0:
                solve_upper(matrix, size, sums[column])
                for i in range(size):
                    weights[slots[run], column, i] = sums[column, i]
            for i in range(size):
                sums[column, i] = 0.0
        begin = t + 1


def workspace(width: int, extra_rows: int) -> tuple[Array, Array]:
    """Allocate a matrix for `width` cells with extra rows below it, and a number for each row."""
    rows = width + extra_rows + 3
    return np.zeros((rows, width)), np.zeros(rows)


@compiled_loop
def errors(
    gamma: Array,
    variance: float,
    cells: Array,
    places: Array,
    sizes: Array,
    starts: Array,
    targets: Array,
    target_places: Array,
    design: Array,
    room: tuple[Array, Array],
    variances: Array,
    leverages: Array,
    runs: RunSums | None,
    noise: Array | None,
) -> None:
    """Write the kriging variance at the targets of each block, and the regressors' kriging errors.

    They go to `variances` and to `leverages`. Any `runs` of targets are summed as well. The
    observed cells may have these variances of `noise`, which the targets lack.
    """
    (matrix, to_first), terms = room, len(design)
    for b in range(len(sizes)):
        size, place, cell, first = sizes[b], places[b], cells[b], starts[b]
        fill_lower(gamma, variance, len(gamma) // 2, place, size, to_first, matrix)
        for q in range(terms):
            for i in range(size - 1):
                matrix[size + q, i] = design[q, cell[i + 1]] - design[q, cell[0]]
            matrix[size + q, size - 1] = design[q, cell[0]]
        wanted = target_places[first : starts[b + 1]]
        rows, target_gammas = matrix[size + terms :], to_first[size:]
        for t in range(len(wanted)):
            address = len(gamma) // 2 + wanted[t]
            target_gammas[t] = increment_row(gamma, address, place, to_first, size - 1, rows[t])
            rows[t, size - 1] = -target_gammas[t]
        if noise is not None:  # the first cell's is in every increment
            shared = noise[cell[0]]
            for i in range(size):
                for j in range(i + 1):
                    matrix[i, j] += -shared if j < i == size - 1 else shared
                matrix[i, i] += noise[cell[i + 1]] if i < size - 1 else 0.0
            for t in range(len(wanted)):
                target_gammas[t] += shared / 2
                for j in range(size):
                    rows[t, j] += -shared if j == size - 1 else shared
        factor(matrix, size, size + terms + len(wanted))
        for t in range(len(wanted)):
            variances[first + t] = 2 * target_gammas[t] - dot(rows[t], rows[t], size)
            for q in range(terms):
                increment = design[q, targets[first + t]] - design[q, cell[0]]
                leverages[first + t, q] = increment - dot(rows[t], matrix[size + q], size)
        if runs is not None:
            _sum_runs(gamma, matrix, size, rows, target_gammas, wanted, first, runs)


@compiled_loop
def precisions(
    gamma: Array,
    variance: float,
    places: Array,
    sizes: Array,
    starts: Array,
    target_places: Array,
    room: tuple[Array, Array],
    out: Array,
) -> None:
    """Write to `out` the diagonal of the inverse covariance of each block's neighbours.

    It is taken at the block's targets, which must be among those neighbours.
    """
    matrix, to_first = room
    for b in range(len(sizes)):
        size, place = sizes[b], places[b]
        fill_lower(gamma, variance, len(gamma) // 2, place, size, to_first, matrix)
        shift = size - starts[b]
        for t in range(starts[b], starts[b + 1]):
            row, is_first = matrix[shift + t], target_places[t] == place[0]
            for i in range(size - 1):
                row[i] = -1.0 if is_first else 1.0 if target_places[t] == place[i + 1] else 0.0
            row[size - 1] = 1.0 if is_first else 0.0
        factor(matrix, size, shift + starts[b + 1])
        for t in range(starts[b], starts[b + 1]):
            out[t] = dot(matrix[shift + t], matrix[shift + t], size)


@compiled_loop
def quadratics(
    gamma: Array,
    places: Array,
    first: Array,
    second: Array,
    starts: Array,
    stops: Array,
    out: Array,
) -> None:
    """Write firstᵀ Γ second to `out`, for each range of entries from `starts` to `stops`."""
    for z in range(len(out)):
        total = 0.0
        for i in range(starts[z], stops[z]):
            base = len(gamma) // 2 + places[i]
            for j in range(np.uint64(starts[z]), np.uint64(i)):
                total += (first[i] * second[j] + first[j] * second[i]) * gamma[
                    np.uint64(base - places[j])
                ]
        out[z] = total
