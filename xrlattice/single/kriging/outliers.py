"""Find cells that the others do not explain, without blaming their neighbours."""

from __future__ import annotations

import numpy as np
import scipy

from xrlattice.core.geometry import filter_modes
from xrlattice.core.types import Array
from xrlattice.single.kriging.solver import Kriging
from xrlattice.single.kriging.variance import kriging_variance, leave_one_out_precision

# Each round costs a solve, and clears one more cell of a cluster of spikes.
_ROUNDS = 10
# A spike inflates the residuals up to so many cells away.
_RIVAL_RADIUS = 3
# Beyond so many cells, setting a cell aside does not change a precision.
_UPDATE_RADIUS = 8
# A cell is a suspect if its p-value is below this share of the level.
_SUSPECT_SHARE = 0.05


def suspect_threshold(level: float) -> float:
    """Return the residual, in standard deviations, beyond which a cell is a suspect."""
    return float(-scipy.special.ndtri(level * _SUSPECT_SHARE / 2))


def suspect_p_values(system: Kriging, level: float) -> Array:
    """Return two-sided p-values of the suspects, each given all unsuspected cells; 1 elsewhere.

    A spike also inflates the residuals around it. So only the worst cell of a neighbourhood is set
    aside, and the rest are judged again without it.
    """
    threshold = suspect_threshold(level)
    modes = filter_modes(system.covariance.wraps)
    rest = system
    precision = leave_one_out_precision(system, system.observed)
    for _ in range(_ROUNDS):
        scores = np.nan_to_num(np.abs(rest.solution.weights) / np.sqrt(precision))
        worst = scipy.ndimage.maximum_filter(scores, 2 * _RIVAL_RADIUS + 1, mode=modes)
        suspects = (scores > threshold) & (scores == worst)
        if not suspects.any() or 2 * (rest.n_obs - suspects.sum()) < system.n_obs:
            break
        rest = system.with_values(np.where(suspects, np.nan, rest.values))
        near = scipy.ndimage.maximum_filter(suspects, 2 * _UPDATE_RADIUS + 1, mode=modes)
        precision = np.where(near, leave_one_out_precision(rest, near & rest.observed), precision)
    aside = system.observed & ~rest.observed
    p_values = np.ones(aside.shape)
    if aside.any():
        errors = (system.values - rest.solution.prediction)[aside]
        deviations = np.sqrt(kriging_variance(rest, aside)[aside] + 1e-300)
        p_values[aside] = 2 * scipy.special.ndtr(-np.abs(errors) / deviations)
    return p_values


def discovery_threshold(p_values: Array, tests: int, level: float) -> float:
    """Return Benjamini and Hochberg's cut-off, or −1 if no p-value passes.

    Of all the `tests`, only the small p-values need to be given.
    """
    ordered = np.sort(p_values[p_values < 1])
    passing = ordered[ordered <= level * np.arange(1, len(ordered) + 1) / max(tests, 1)]
    return float(passing.max(initial=-1))
