"""The covariance of increments, which every exact conditional distribution starts from.

A group of cells is described by the increments of the others over the first, then the first itself.
R(0) then enters one diagonal entry of their covariance, and cancels nowhere.

γ between cells i and j is ``table[lookup[centre + places[i] - places[j]]]``. With no `lookup` the
sum indexes the table itself.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop, inner
from xrlattice.core.types import Array


@inner
def _gamma(table: Array, lookup: Array | None, address: int) -> float:
    if lookup is None:
        return float(table[np.uint64(address)])
    return float(table[np.uint32(lookup[np.uint64(address)])])


@inner
def increment_row(
    table: Array,
    lookup: Array | None,
    address: int,
    places: Array,
    to_first: Array,
    count: int,
    row: Array,
) -> float:
    """Write to `row` the covariances of a cell's increment with the first `count` increments.

    `address` is the centre plus the cell's place. Return γ between the cell and the first cell.
    """
    gamma_to_first = _gamma(table, lookup, address - places[0])
    for j in range(np.uint64(count)):
        row[j] = (
            gamma_to_first + to_first[j] - _gamma(table, lookup, address - places[j + np.uint64(1)])
        )
    return gamma_to_first


@inner
def fill_lower(
    table: Array,
    lookup: Array | None,
    variance: float,
    centre: int,
    rows: Array,
    places: Array,
    size: int,
    to_first: Array,
    matrix: Array,
) -> None:
    """Write to `matrix` the lower triangle of the covariance of the variables of `size` cells.

    `rows` are the places that the cells have as cell i of a pair, and `places` those as cell j.
    `to_first` gets γ between each later cell and the first.
    """
    for i in range(size - 1):
        to_first[i] = increment_row(
            table, lookup, centre + rows[i + 1], places, to_first, i, matrix[i]
        )
        matrix[i, i], matrix[size - 1, i] = 2 * to_first[i], -to_first[i]
    matrix[max(size - 1, 0), max(size - 1, 0)] = variance


@compiled_loop
def covariance(table: Array, variance: float, pairs: Array, order: Array, matrix: Array) -> None:
    """Run `fill_lower` on cells in this `order`, whose γ is ``table[pairs[i, j]]``."""
    size = len(order)
    fill_lower(
        table, pairs.ravel(), variance, 0, order * size, -order, size, np.empty(size), matrix
    )
