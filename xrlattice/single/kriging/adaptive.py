"""`adaptive=True`: errors scaled by the roughness nearby, and calibrated by depth in the gap.

They are also calibrated by nearness to a coast: the edge of what `where=` leaves out. A field is
often rougher along it, in a strip too narrow for the local roughness to show.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.geometry import steps_to_data
from xrlattice.core.smoothing import local_mean
from xrlattice.core.types import Array
from xrlattice.models.observations.requirements import MIN_CELLS
from xrlattice.models.observations.transform import Transform
from xrlattice.scoring.calibration import Calibration
from xrlattice.scoring.holdout import like_gaps
from xrlattice.single.kriging.solver import Accuracy, Kriging
from xrlattice.single.kriging.variance import kriging_variance

# This is room for some dozen clouds, at a tenth of the cost of kriging a million cells.
PATCH_CELLS = 300**2
# Beyond so many cells from the data, the factor stays the same.
_MOST_DISTANCE = 32
# More would make the hidden gaps run into the real ones, and so differ from them.
_HIDDEN_SHARE = 0.12
# A patch with fewer observed cells is tried again with others hidden, up to so many times.
_FEW_CELLS, _MOST_TRIALS = 25_000, 3
# These are in cells. The fine mean of the roughness follows field edges; the broad spans a cloud.
_SCALES = (24.0, 6.0)
# In cells. Beyond this distance, a coast no longer counts.
_COAST_REACH = 8
# On sea temperature, sea ice and chlorophyll, errors grow as about this power of the nearness. Few
# hidden cells lie at a coast, and this unit of the feature lets them move that power only slowly.
_COAST_POWER = 0.33
_UNCALIBRATED = Calibration.prior(0.0, 1.0)


class Trial(NamedTuple):
    """The value, prediction, adaptive error, features and gap number of each hidden cell."""

    truth: Array
    centre: Array
    scale: Array
    features: Array
    gap: Array


def hidden_cells(observed: Array, left_out: Array | None = None) -> list[Array]:
    """Return a mask of the cells to hide for each trial, in the shapes of gaps not `left_out`."""
    count, stack = int(np.count_nonzero(observed)), observed[None]
    gaps = ~stack if left_out is None else ~stack & ~left_out
    masks = [
        like_gaps(stack, gaps, np.zeros(1), _HIDDEN_SHARE, np.random.default_rng(seed))[0]
        for seed in range(min(1 + _FEW_CELLS // max(count, 1), _MOST_TRIALS))
    ]
    return [mask for mask in masks if 0 < mask.sum() <= count - MIN_CELLS]


def _log_distances(system: Kriging) -> Array:
    """Return the log of each cell's distance into its gap.

    Beside the data the distance is about the share of missing neighbours, because a lone gap cell
    and one on the rim of a cloud can err in different ways.
    """
    wraps, missing = system.covariance.wraps, ~system.observed
    distance, count = steps_to_data(system.observed, wraps, _MOST_DISTANCE), missing.view(np.uint8)
    for axis, wrap in enumerate(wraps):
        count = scipy.ndimage.correlate1d(
            count, [1, 1, 1], axis, mode="wrap" if wrap else "nearest"
        )
    near = count / np.float32(3**missing.ndim - 1)
    return np.log(np.where(distance <= 1, near, distance.astype("f4")).clip(1 / 8, _MOST_DISTANCE))


def _features(system: Kriging, cells: Array, left_out: Array | None) -> Array:
    """Return the log distance of these cells into their gaps, and their nearness to a coast."""
    distances = _log_distances(system)[cells]
    if left_out is None or not left_out.any():
        return np.array([distances, np.zeros_like(distances)])
    steps = steps_to_data(left_out, system.covariance.wraps, _COAST_REACH)[cells]
    return np.array(
        [distances, _COAST_POWER * np.log(_COAST_REACH / steps.clip(1, _COAST_REACH))], "f4"
    )


def _roughness(system: Kriging) -> Array:
    """Return a local mean of the squared whitened residuals: about 1 where the model holds."""
    squares, wraps = np.nan_to_num(system.whitened**2, copy=False), system.covariance.wraps
    return local_mean(squares, system.observed, _SCALES, wraps, 1.0)


def trial(
    system: Kriging, hidden: Array, accuracy: Accuracy, left_out: Array | None = None
) -> Trial:
    """Krige the hidden cells from the rest."""
    rest = system.with_values(
        np.where(hidden, np.nan, system.values), accuracy._replace(wanted=hidden)
    )
    variances = kriging_variance(rest, hidden) * _roughness(rest)
    scale = np.sqrt(variances if system.noise is None else variances + system.noise)
    truth, centre, scale, gap = (
        field[hidden]
        for field in (system.values, rest.prediction, scale, scipy.ndimage.label(hidden)[0])
    )
    return Trial(truth, centre, scale, _features(rest, hidden, left_out), gap)


def calibrated(trials: Sequence[Trial], transform: Transform) -> Calibration:
    if not trials:
        return _UNCALIBRATED
    numbered = [
        outcome._replace(gap=outcome.gap * len(trials) + k) for k, outcome in enumerate(trials)
    ]
    truth, centre, scale, features, gap = map(np.hstack, zip(*numbered, strict=True))
    # A value on a bound is covered by any interval that reaches past it, so it says little.
    least, most = transform.limits
    informative = (truth > least) & (truth < most) & (scale > 0)
    return _UNCALIBRATED.updated(
        (truth - centre)[informative] / scale[informative],
        features[:, informative],
        gap[informative],
    )


def error_factors(system: Kriging, calibration: Calibration, left_out: Array | None) -> Array:
    """Return the factors on the standard errors, beside the gaps that `where=` has `left_out`."""
    if system.n_obs < 2:
        return np.ones(())
    factors, gaps = np.sqrt(_roughness(system)), ~system.observed
    factors[gaps] *= calibration.factors(_features(system, gaps, left_out))
    return factors
