"""What real clouds did to the cells around them: to report, and to copy round made-up gaps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.joint.screen.nearby import distances_from_clouds
from xrlattice.joint.screen.screen import MOST_WIDTH, RIM, Screen
from xrlattice.models.observations.distances import FAR, distances_to

RINGS = np.arange(1, int(MOST_WIDTH) + 1)
"""The distances from a gap, in cells, at which its rim is studied."""
# The rim in a square of this side is copied from one stretch of real rim.
_STRETCH = 16


class Rims(NamedTuple):
    """What the rims of a stack's real gaps are like, and copies of them for the hidden gaps.

    `sums` and `counts` are those of the residuals in each of the `RINGS`. `cells` is the number of
    cells in the nearest rings, and `distrusted` is how many of those the screen distrusts. `copies`
    has the haze to add round the hidden gaps, over (layer, *lattice).
    """

    sums: Array
    counts: Array
    cells: int
    distrusted: int
    copies: Array


def _copied(hazes: Array, real: Array, made: Array, random: np.random.Generator) -> Array:
    """Copy the `hazes` round the real gaps to the same distances round the made ones.

    `hazes` and the result are over (date, *lattice, variable). `real` and `made` have the number of
    each cell's ring round those two kinds of gap.
    """
    out, donors = np.zeros(hazes.shape), np.argwhere(real == 1)
    cells = np.argwhere((made > 0) & (made <= RINGS[-1]))
    if not len(donors) or not len(cells):
        return out
    sides = np.array([1, *[_STRETCH] * (made.ndim - 1)])
    squares, numbers = np.unique(cells // sides, axis=0, return_inverse=True)
    # A date gets its own kind of rim, if it has any.
    low, high = (np.searchsorted(donors[:, 0], squares[:, 0], side) for side in ("left", "right"))
    picks = random.integers(np.where(low < high, low, 0), np.where(low < high, high, len(donors)))
    places = donors[picks][numbers.ravel()] + cells % sides - sides // 2
    apart = np.where(sides > 1, 1, FAR)  # so that dates lie far from each other
    for ring in RINGS:
        sources, in_ring = np.argwhere(real == ring), made[*cells.T] == ring
        if len(sources) and in_ring.any():
            nearest = scipy.spatial.KDTree(sources * apart).query(places[in_ring] * apart)[1]
            out[*cells[in_ring].T] = hazes[*sources[nearest].T]
    return out


def study_rims(
    screen: Screen, values: Array, distrusted: Array, hidden: Array, random: np.random.Generator
) -> Rims:
    """Measure the residuals round the real gaps, and copy their haze round the `hidden` ones.

    The arrays are over (layer, *lattice). Only what the screen distrusts is taken for haze.
    """
    copies, (sums, counts), near = np.zeros(values.shape), np.zeros((2, len(RINGS))), np.zeros(2)
    for sensor in screen.sensors:
        sensor_values, spoilt, made = (
            screen.by_date(array)[:, sensor.variables] for array in (values, distrusted, hidden)
        )
        distances = distances_from_clouds(sensor_values)
        residuals = np.moveaxis(sensor.residuals(sensor_values, distances), 1, -1)
        known = ~np.isnan(residuals).any(axis=-1)
        rings, rim = np.where(known, np.round(distances), 0), known & (distances <= RIM)
        sums += [residuals[rings == ring].mean(axis=-1).sum() for ring in RINGS]
        counts += [np.count_nonzero(rings == ring) for ring in RINGS]
        near += rim.sum(), (spoilt.any(axis=1) & rim).sum()
        hazes = np.where(np.moveaxis(spoilt, 1, -1), np.nan_to_num(residuals), 0)
        around = np.round(distances_to(np.asarray(made.any(axis=1))))
        copied = _copied(hazes, rings, around, random)
        screen.by_date(copies)[:, sensor.variables] = np.moveaxis(copied, -1, 1)
    return Rims(sums, counts, int(near[0]), int(near[1]), copies)
