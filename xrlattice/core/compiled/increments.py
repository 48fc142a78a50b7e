"""The covariance of increments, which every exact conditional distribution starts from.

A group of cells is described by the increments of the others over the first, then the first itself.
R(0) then enters one diagonal entry of their covariance, and cancels nowhere.

γ between cells i and j is ``table[centre + places[i] - places[j]]``.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.compiled.jit import inner
from xrlattice.core.types import Array


@inner
def increment_row(
    table: Array, address: int, places: Array, to_first: Array, count: int, row: Array
) -> float:
    """Write to `row` the covariances of a cell's increment with the first `count` increments.

    `address` is the centre plus the cell's place. Return γ between the cell and the first cell.
    """
    gamma_to_first: float = table[np.uint64(address - places[0])]
    for j in range(np.uint64(count)):
        row[j] = gamma_to_first + to_first[j] - table[np.uint64(address - places[j + np.uint64(1)])]
    return gamma_to_first


@inner
def fill_lower(
    table: Array,
    variance: float,
    centre: int,
    places: Array,
    size: int,
    to_first: Array,
    matrix: Array,
) -> None:
    """Write to `matrix` the lower triangle of the covariance of the variables of `size` cells.

    `to_first` gets γ between each later cell and the first.
    """
    for i in range(size - 1):
        to_first[i] = increment_row(table, centre + places[i + 1], places, to_first, i, matrix[i])
        matrix[i, i], matrix[size - 1, i] = 2 * to_first[i], -to_first[i]
    matrix[max(size - 1, 0), max(size - 1, 0)] = variance
