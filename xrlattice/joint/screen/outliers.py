"""Cells that the rest of a stack does not explain: spikes, and patches such as a missed cloud.

Inside a smooth patch each cell agrees with its neighbours, so η shows only the rim. So each date is
also compared with its prediction from the other dates alone.
"""

from __future__ import annotations

import numpy as np
import scipy

from xrlattice.core.robust import NORMAL_MEDIAN
from xrlattice.core.types import Array
from xrlattice.joint.errors.drawn_variances import DrawnVariances
from xrlattice.joint.errors.model import ErrorModel
from xrlattice.joint.learn.periods import relearnt
from xrlattice.joint.solve.prediction import StackKriging
from xrlattice.single.kriging.outliers import suspect_threshold

# Each round costs a fill, and clears what a worse fault at the same place had hidden.
_ROUNDS = 3
# A patch is set aside with a rim of so many cells, where it fades into the ground.
_RIM = 2
# A patch extends as far as it stays above this share of the threshold.
_FRINGE = 0.4
# A layer keeps at least this share of its cells, by which the others are judged.
_KEPT_SHARE = 0.5


def _from_other_dates(system: StackKriging, dates: Array) -> Array:
    """Return how far each seen cell lies from its prediction by the other dates.

    The distance is in robust deviations of the cell's layer, and is 0 in gaps.
    """
    spectrum, torus = system.solver.spectrum, system.torus
    within_dates = np.linalg.inv(spectrum.precisions * np.equal.outer(dates, dates))
    rest = spectrum.filtered(system.completed, within_dates @ spectrum.precisions, np.ones(()))
    rest = np.where(system.observed[system.seen], torus.cropped(rest), np.nan)
    rest = np.abs(rest - np.nanmedian(rest, torus.axes, keepdims=True))
    spread = np.nanmedian(rest, torus.axes, keepdims=True) / NORMAL_MEDIAN
    return np.nan_to_num(rest / (spread + 1e-12))


def _suspects(system: StackKriging, dates: Array, level: float) -> Array:
    """Return a mask of the observed cells that look like spikes or patches at this `level`.

    A fault also disturbs its neighbours and the other dates, so only the worst is suspected.
    """
    seen, ndim = system.seen, system.torus.ndim
    observed, dates = system.observed[seen], dates[seen]
    modes = ["constant", *system.torus.filter_modes]

    def around(field: Array) -> Array:
        return scipy.ndimage.maximum_filter(field, (1, *[2 * _RIM + 1] * ndim), mode=modes)

    spikes = np.abs(DrawnVariances(system).rough_scores) * observed
    flagged = (spikes > suspect_threshold(level)) & (spikes == around(spikes).max(axis=0))
    if len(set(dates)) > 1:
        patches = _from_other_dates(system, dates)
        # A patch brings many cells with it, so its peak must be rare in the whole period.
        threshold = suspect_threshold(level / observed.sum())
        worst = (patches > threshold) & (around(patches) == around(patches).max(axis=0))
        in_layer = scipy.ndimage.generate_binary_structure(ndim + 1, 1)
        in_layer[[0, 2]] = False
        worst = scipy.ndimage.binary_propagation(worst, in_layer, patches > _FRINGE * threshold)
        for date in np.unique(dates):  # a cloud covers every band
            flagged[dates == date] |= around(worst[dates == date]).any(axis=0)
    suspects = np.zeros_like(system.observed)
    suspects[seen] = flagged & observed
    return suspects


def suspect_p_values(
    system: StackKriging,
    level: float,
    *,
    relearns: bool,
) -> Array:
    """Return the two-sided p-value of each suspect, given all the cells that are not suspects.

    Other cells get 1. If it `relearns`, the model is learnt again without the suspects, as one that
    has seen the faults takes them for ordinary.
    """
    rest, axes = system, system.torus.axes
    for _ in range(_ROUNDS):
        suspects = _suspects(rest, system.stack.layout.dates, level)
        left = (rest.observed & ~suspects).sum(axes)
        suspects[left < _KEPT_SHARE * system.observed.sum(axes)] = False
        if not suspects.any():
            break
        stack = rest.stack.without(suspects)
        rest = system.with_values(stack.values, relearnt(stack) if relearns else None)
    aside, p_values = system.observed & ~rest.observed, np.ones(system.values.shape)
    if aside.any():
        # Each layer's errors are held to its own roughness, as real ground is far from uniform.
        scores = (system.values - rest.prediction)[aside] / ErrorModel(rest).std_errors[aside]
        p_values[aside] = 2 * scipy.special.ndtr(-np.abs(scores))
    return p_values
