"""A rough fill of a stack, from which the fit and the solver start."""

from __future__ import annotations

import numpy as np

from xrlattice.core.smoothing import local_mean
from xrlattice.core.types import Array
from xrlattice.joint.torus import Torus

# In cells: from across a large cloud down to its rim.
_SCALES = (32.0, 12.0, 5.0, 2.0, 1.0)
# The pattern and the layers' slopes on it hardly change after this many rounds.
_ROUNDS = 4
# A slope is drawn toward 1 as if by this many cells, which steadies those of cloudy dates.
_PRIOR_CELLS = 50


def _shared(values: Array, observed: Array, torus: Torus) -> Array:
    """Each layer's regression on one pattern: in effect, the mean of each pixel."""
    data, mask = (a.reshape(len(a), -1).astype(np.float32) for a in (values, observed))
    counts, sums = mask.sum(axis=1), data.sum(axis=1)
    offsets, slopes = sums / counts, np.ones(len(data), np.float32)
    for _ in range(_ROUNDS):
        pattern = (slopes @ data - (slopes * offsets) @ mask) / np.maximum(slopes**2 @ mask, 1e-3)
        means = mask @ pattern / counts
        slopes = (data @ pattern - means * sums + _PRIOR_CELLS) / (
            np.maximum(mask @ pattern**2 - counts * means**2, 0) + _PRIOR_CELLS
        )
        offsets = sums / counts - slopes * means
    pattern, seen = pattern.reshape(torus.shape), np.asarray(observed.any(axis=0))
    pattern = np.where(seen, pattern, local_mean(pattern, seen, _SCALES, [True] * torus.ndim))
    return torus.spread(offsets) + torus.spread(slopes) * pattern


def first_guess(values: Array, observed: Array, variables: Array, torus: Torus) -> Array:
    """What the dates of a variable share, plus a smooth fill of what is left.

    The `values` are standardised, and 0 in gaps.
    """
    groups = variables if len(set(variables)) < len(variables) else np.zeros_like(variables)
    shared = np.empty(values.shape, np.float32)
    for group in np.unique(groups):
        own = groups == group
        shared[own] = _shared(values[own], observed[own], torus)
    return np.where(
        observed,
        values,
        shared + local_mean(values - shared, observed, _SCALES, [True] * torus.ndim),
    )
