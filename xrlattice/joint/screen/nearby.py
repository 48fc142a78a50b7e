"""Distances and local means within each slice of a (slice, *lattice) array."""

from __future__ import annotations

import itertools
import math

import numpy as np

from xrlattice.core.geometry import element_strides
from xrlattice.core.types import Array
from xrlattice.models.observations.distances import distances_to

SHORE = 2
"""So many cells beside ground that no date saw are mixed, and masks take them on some dates."""


def observed_cells(values: Array) -> Array:
    """Return a (date, *lattice) mask of the cells at which any variable is observed."""
    return np.asarray(~np.isnan(values).all(axis=1))


def distances_from_clouds(values: Array) -> Array:
    """Return each cell's distance from the nearest cloud of its date, over (date, *lattice).

    What no date saw, such as the sea, is no cloud. Nor is its shore.
    """
    observed = observed_cells(values)
    unseen = np.asarray(~observed.any(axis=0, keepdims=True))
    return distances_to(~observed & (distances_to(unseen) > SHORE))


def box_mean(
    values: Array, cells: Array, widths: tuple[int, ...], prior: float = 0.0, weight: float = 1e-3
) -> Array:
    """Return a local mean of the values at the `cells` of one slice.

    The kernel applies boxes of these `widths` in turn. The mean is drawn toward the `prior`, whose
    `weight` is a share of the whole kernel's.
    """
    reach = sum(width // 2 for width in widths)
    interior = tuple(slice(reach, reach + size) for size in cells.shape)
    # With zeros around each row, a step along any dim is a shift of the flat array.
    padded = np.zeros((2, *(size + 2 * reach for size in cells.shape)), np.float32)
    np.copyto(padded[0][interior], values, where=cells)
    padded[1][interior] = cells
    sums = padded.ravel()
    for stride, width in itertools.product(element_strides(padded.shape)[1:].tolist(), widths):
        # Unlike a running sum, these round alike in every window.
        before, sums = sums, sums.copy()
        for shift in range(stride, stride * (width // 2 + 1), stride):
            sums[shift:] += before[:-shift]
            sums[:-shift] += before[shift:]
    total, mass = sums.reshape(padded.shape)[:, *interior]
    weight *= math.prod(widths) ** cells.ndim
    return np.asarray((total + np.float32(weight * prior)) / (mass + np.float32(weight)))
