"""How far each cell is from the data."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.families.base import Array

UNIT_BALL = {1: 2, 2: math.pi, 3: 4 * math.pi / 3}
"""The volume of a ball of radius 1, by number of dims."""


def distance_to_data(
    observed: Array,
    wraps: Sequence[bool],
    reach: float = math.inf,
    sampling: Sequence[int] | None = None,
) -> Array:
    """To the nearest observed cell, for cells of size `sampling`. It is exact up to `reach`."""
    if not observed.any():
        return np.full(observed.shape, math.inf)
    margins = [
        int(min(reach, n // 2)) + 1 if wrap else 0
        for n, wrap in zip(observed.shape, wraps, strict=True)
    ]
    distances = scipy.ndimage.distance_transform_edt(
        ~np.pad(observed, [(m, m) for m in margins], mode="wrap"), sampling
    )
    return distances[*(slice(m, m + n) for m, n in zip(margins, observed.shape, strict=True))]
