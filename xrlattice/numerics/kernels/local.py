"""Kriging errors of a block of cells, from the observed cells around it.

Cells are flat indices. Their `places` differ by offsets into `gamma`, which is flat and centred.
"""

from __future__ import annotations

import numpy as np

from xrlattice.families.base import Array
from xrlattice.numerics.kernels._compile import inner, kernel
from xrlattice.numerics.kernels.cholesky import dot, factor, solve_upper

HITS_PER_SECTOR = 4


@kernel
def surround(
    centres: Array,
    pyramid: Array,
    layout: Array,
    wraps: Array,
    offsets: Array,
    distances: Array,
    sectors: Array,
    outer: int,
    nearest: int,
    out: Array,
    sizes: Array,
) -> None:
    """For each 3-D centre, the `nearest` observed cells and a few beyond in every open direction.

    Level ℓ of the `pyramid` names one observed cell, or −1, per block of 2**ℓ; `layout[ℓ]` is its
    start and shape. Coarser levels take over the search from offset number `outer` on.
    """
    n_sectors = sectors.max() + 1
    hits, due = np.zeros(n_sectors, np.int64), np.zeros(n_sectors)
    for b in range(len(centres)):
        for s in range(n_sectors):
            hits[s], due[s] = 0, 0.0
        found, open_sectors, row = 0, n_sectors, out[b]
        for level in range(len(layout)):
            start = layout[level, 0]
            n0 = layout[level, 1]
            n1 = layout[level, 2]
            n2 = layout[level, 3]
            for k in range(outer if level else 0, len(offsets)):
                if found >= len(row) or (found >= nearest and not open_sectors):
                    break
                sector, distance = sectors[k], distances[k] * (1 << level)
                is_due = distance >= due[sector]
                if found >= nearest and not is_due:
                    continue
                i = (centres[b, 0] >> level) + offsets[k, 0]
                j = (centres[b, 1] >> level) + offsets[k, 1]
                m = (centres[b, 2] >> level) + offsets[k, 2]
                i = i % n0 if wraps[0] else i
                j = j % n1 if wraps[1] else j
                m = m % n2 if wraps[2] else m
                if not (0 <= i < n0 and 0 <= j < n1 and 0 <= m < n2):
                    continue
                cell = pyramid[start + (i * n1 + j) * n2 + m]
                if cell >= 0 and level:
                    for earlier in range(found):
                        if row[earlier] == cell:
                            cell = -1
                if cell < 0:
                    continue
                row[found] = cell
                found += 1
                if is_due:
                    hits[sector] += 1
                    due[sector] = distance + (0.9 + 0.03 * distance) * hits[sector] ** 2
                    if hits[sector] == HITS_PER_SECTOR:
                        due[sector] = np.inf
                        open_sectors -= 1
        sizes[b] = found


@inner
def _cross_row(
    gamma: Array, places: Array, to_first: Array, place: int, count: int, row: Array
) -> float:
    """Covariances of a cell's increment with the first `count` increments; returns its γ."""
    base = len(gamma) // 2 + place
    own = gamma[base - places[0]]
    for j in range(np.uint64(count)):
        row[j] = own + to_first[j] - gamma[np.uint64(base - places[j + np.uint64(1)])]
    return own


@inner
def _fill(
    gamma: Array, variance: float, places: Array, size: int, to_first: Array, matrix: Array
) -> None:
    """The covariance of the increments over the first cell, then of that cell."""
    for i in range(size - 1):
        to_first[i] = gamma[len(gamma) // 2 + places[i + 1] - places[0]]
        _cross_row(gamma, places, to_first, places[i + 1], i + 1, matrix[i])
        matrix[size - 1, i] = -to_first[i]
    matrix[size - 1, size - 1] = variance


@kernel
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
    variances: Array,
    leverages: Array,
    groups: Array,
    mix: Array,
    slots: Array,
    covariances: Array,
    weights: Array,
) -> None:
    """For the targets of each block: the kriging variance, and the regressors' kriging errors.

    Any `groups` number runs of targets within a block, whose errors are summed twice, with the two
    columns of `mix`. A group gets the covariance of those sums or, if it has a slot, their kriging
    weights on the variables.
    """
    width, terms = places.shape[1], len(design)
    most = 0
    for b in range(len(sizes)):
        most = max(most, starts[b + 1] - starts[b])
    matrix, to_first = np.zeros((width + terms + most + 3, width)), np.zeros(width)
    own, sums = np.zeros(len(targets)), np.zeros((2, width))
    for b in range(len(sizes)):
        size, place, cell = sizes[b], places[b], cells[b]
        _fill(gamma, variance, place, size, to_first, matrix)
        for q in range(terms):
            for i in range(size - 1):
                matrix[size + q, i] = design[q, cell[i + 1]] - design[q, cell[0]]
            matrix[size + q, size - 1] = design[q, cell[0]]
        shift, begin = size + terms - starts[b], starts[b]
        for t in range(starts[b], starts[b + 1]):
            own[t] = _cross_row(
                gamma, place, to_first, target_places[t], size - 1, matrix[shift + t]
            )
            matrix[shift + t, size - 1] = -own[t]
        factor(matrix, size, shift + starts[b + 1])
        for t in range(starts[b], starts[b + 1]):
            row = matrix[shift + t]
            variances[t] = 2 * own[t] - dot(row, row, size)
            for q in range(terms):
                leverages[t, q] = (
                    design[q, targets[t]] - design[q, cell[0]] - dot(row, matrix[size + q], size)
                )
            if not len(groups):
                continue
            group = groups[t]
            for s in range(begin, t + 1):
                pair = (mix[t, 0] * mix[s, 1] + mix[s, 0] * mix[t, 1]) / (2 if s == t else 1)
                covariances[group] += pair * (
                    own[t] + own[s] - gamma[len(gamma) // 2 + target_places[t] - target_places[s]]
                )
            for i in range(np.uint64(size)):
                sums[0, i] += mix[t, 0] * row[i]
                sums[1, i] += mix[t, 1] * row[i]
            if t + 1 == starts[b + 1] or groups[t + 1] != group:
                covariances[group] -= dot(sums[0], sums[1], size)
                for column in range(2):
                    if slots[group] >= 0:
                        solve_upper(matrix, size, sums[column])
                    for i in range(size):
                        if slots[group] >= 0:
                            weights[slots[group], column, i] = sums[column, i]
                        sums[column, i] = 0.0
                begin = t + 1


@kernel
def precisions(
    gamma: Array,
    variance: float,
    places: Array,
    sizes: Array,
    starts: Array,
    target_places: Array,
    out: Array,
) -> None:
    """For targets among the neighbours of their block, the diagonal of the inverse covariance."""
    width = places.shape[1]
    most = 0
    for b in range(len(sizes)):
        most = max(most, starts[b + 1] - starts[b])
    matrix, to_first = np.zeros((width + most + 3, width)), np.zeros(width)
    for b in range(len(sizes)):
        size, place = sizes[b], places[b]
        _fill(gamma, variance, place, size, to_first, matrix)
        shift = size - starts[b]
        for t in range(starts[b], starts[b + 1]):
            row, is_first = matrix[shift + t], target_places[t] == place[0]
            for i in range(size - 1):
                row[i] = -1.0 if is_first else 1.0 if target_places[t] == place[i + 1] else 0.0
            row[size - 1] = 1.0 if is_first else 0.0
        factor(matrix, size, shift + starts[b + 1])
        for t in range(starts[b], starts[b + 1]):
            out[t] = dot(matrix[shift + t], matrix[shift + t], size)


@kernel
def quadratics(
    gamma: Array,
    places: Array,
    first: Array,
    second: Array,
    starts: Array,
    stops: Array,
    out: Array,
) -> None:
    """firstᵀ Γ second over each range of entries."""
    for z in range(len(out)):
        total = 0.0
        for i in range(starts[z], stops[z]):
            base = len(gamma) // 2 + places[i]
            for j in range(np.uint64(starts[z]), np.uint64(i)):
                total += (first[i] * second[j] + first[j] * second[i]) * gamma[
                    np.uint64(base - places[j])
                ]
        out[z] = total
