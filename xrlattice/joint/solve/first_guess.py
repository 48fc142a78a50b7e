"""A rough fill of a stack, from which the fit starts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrlattice.core.smoothing import doubled, local_mean
from xrlattice.core.types import Array
from xrlattice.joint.solve import pyramid
from xrlattice.joint.solve.torus import Torus

# These widths in cells run from across a large cloud down to its rim.
_SCALES = (32.0, 12.0, 5.0, 2.0, 1.0)
# The finest step of a broad fill has 2 cells along each dim in one.
_FIRST_STEP = 1
# The pattern and the layers' slopes on it hardly change after this many rounds.
_ROUNDS = 4
# A slope is drawn toward 1 as if by this many cells, which steadies those of cloudy dates.
_PRIOR_CELLS = 50


def _shared(values: Array, observed: Array, torus: Torus) -> Array:
    """Return each layer's regression on one shared pattern, in effect the mean of each pixel."""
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


def _broad_fill(values: Array, wraps: Sequence[bool]) -> Array:
    """Fill the values by the pyramid without its finest steps, and enlarge the result.

    Those steps would leave an edge at each rim, which EM would take for roughness.
    """
    steps = pyramid.steps_of(values, max(pyramid.step_count(values.shape[1:]), _FIRST_STEP + 1))
    coarse = steps[_FIRST_STEP:]
    fill = pyramid.descend(coarse, pyramid.learnt_models(coarse, wraps), wraps).fill
    for step in reversed(steps[:_FIRST_STEP]):
        fill = doubled(fill, step.shape[1:], wraps)
    return fill


def first_guess(values: Array, variables: Array, torus: Torus) -> Array:
    """Return a rough fill on the torus, from standardised `values` of its window with NaN in gaps.

    It is what the dates of a variable share, plus a smooth fill of what is left. The layers
    also inform each other at broad scales. Under wide clouds EM is slow without that.
    """
    observed = torus.placed(~np.isnan(values))
    data = torus.placed(np.nan_to_num(values))
    single, guess = data.astype(np.float32), np.empty(data.shape, np.float32)
    groups = variables if len(set(variables)) < len(variables) else np.zeros_like(variables)
    for group in np.unique(groups):
        in_group = groups == group
        guess[in_group] = _shared(single[in_group], observed[in_group], torus)
    rest = (values - torus.cropped(guess)).astype(np.float32)
    guess += torus.continued(_broad_fill(rest, torus.wraps))
    guess += local_mean(single - guess, observed, _SCALES, [True] * torus.ndim)
    return np.where(observed, data, guess)
