"""Distances and local means within each slice of a (slice, *lattice) array."""

from __future__ import annotations

import itertools

import numpy as np
import scipy

from xrlattice import compiled
from xrlattice.core.geometry import element_strides
from xrlattice.core.types import Array

FAR = np.float32(1e4)
"""The distance in a slice that has no gap."""


def least_with_distance(values: Array) -> Array:
    """At each cell the least, over its slice, of a value plus the distance to it."""
    ndim = values.ndim - 1
    inner = np.pad(np.ones(values.shape[1:], bool), 1)
    field = np.full((len(values), *inner.shape), FAR)
    own = (slice(None), *[slice(1, -1)] * ndim)
    field[own] = values
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=ndim)))[3**ndim // 2 + 1 :]
    compiled.chamfer.relax(
        field.reshape(len(field), -1),
        inner.ravel(),
        steps @ element_strides(inner.shape),
        np.linalg.norm(steps, axis=1).astype(np.float32),
    )
    return field[own]


def distances_to(cells: Array) -> Array:
    return least_with_distance(np.where(cells, np.float32(0), FAR))


def observed_cells(values: Array) -> Array:
    """Over (date, *lattice): where any variable is."""
    return np.asarray(~np.isnan(values).all(axis=1))


def distances_from_clouds(values: Array) -> Array:
    """Over (date, *lattice). What no date saw, such as land or a collar, is no cloud."""
    observed = observed_cells(values)
    return distances_to(~observed & observed.any(axis=0))


def box_mean(
    values: Array,
    cells: Array,
    widths: tuple[int, ...],
    prior: Array | float = 0.0,
    weight: float = 1e-3,
) -> Array:
    """Of the `cells`, under boxes of these widths in turn. The `prior` has this share of a box."""
    sums = np.array([np.where(cells, values, 0), cells], np.float32)
    for width in widths:
        sizes = (1, 1, *[width] * (values.ndim - 1))
        scipy.ndimage.uniform_filter(sums, sizes, sums, "constant")
    return np.asarray((sums[0] + np.float32(weight) * prior) / (sums[1] + np.float32(weight)))
