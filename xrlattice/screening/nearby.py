"""Distances and local means within each slice of a (slice, *lattice) array."""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core.types import Array
from xrlattice.observations.distances import distances_to


def observed_cells(values: Array) -> Array:
    """Over (date, *lattice): where any variable is."""
    return np.asarray(~np.isnan(values).all(axis=1))


def distances_from_clouds(values: Array) -> Array:
    """Over (date, *lattice). What no date saw, such as land or a collar, is no cloud."""
    observed = observed_cells(values)
    return distances_to(~observed & observed.any(axis=0))


def _box_sums(fields: Array, width: int) -> Array:
    """Along all dims but the first. Unlike a running sum, they round alike in every window."""
    for axis in range(1, fields.ndim):
        rows = np.moveaxis(fields, axis, 0)
        sums = rows.copy(order="K")
        for step in range(1, width // 2 + 1):
            sums[step:] += rows[:-step]
            sums[:-step] += rows[step:]
        fields = np.moveaxis(sums, 0, axis)
    return fields


def box_mean(
    values: Array, cells: Array, widths: tuple[int, ...], prior: float = 0.0, weight: float = 1e-3
) -> Array:
    """Of the `cells` of one slice, under boxes in turn. The `prior` has this share of a box."""
    sums = np.zeros((2, *cells.shape), np.float32)
    np.copyto(sums[0], values, where=cells)
    sums[1] = cells
    for width in widths:
        sums = _box_sums(sums, width)
    weight *= math.prod(widths) ** cells.ndim
    return np.asarray((sums[0] + np.float32(weight * prior)) / (sums[1] + np.float32(weight)))
