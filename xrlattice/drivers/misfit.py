"""Notice a given fit that was made for the data in other units."""

from __future__ import annotations

import numpy as np

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.joint.model import PeriodModel
from xrlattice.kriging.solver import Kriging

# Units differ by a factor of 100 or more, and the roughness of one kind of ground seldom by this.
_MOST_RATIO = 20.0
# Fewer may all lie on one flat patch.
_LEAST_CELLS = 100


def _judge(kind: str, ratio: float, *, whole: bool) -> None:
    """Part of a raster may well be calm water, so only the `whole` can be too smooth."""
    if ratio > _MOST_RATIO or (whole and 0 < ratio < 1 / _MOST_RATIO):
        amount = "over {:g} times" if ratio > 1 else "under 1 / {:g} of"
        warn(
            f"The data varies by {amount.format(_MOST_RATIO)} what the {kind} expects, so it may "
            "be in other units, and the fill and its errors wrong. Convert it, or fit this data."
        )


def warn_of_single(system: Kriging, *, whole: bool) -> None:
    steps = np.diff(system.values)
    steps = steps[~np.isnan(steps)]
    if len(steps) >= _LEAST_CELLS and not system.regressors:  # those may explain any steps
        lags = [np.zeros(1)] * (system.values.ndim - 1) + [np.ones(1)]
        expected = 2 * system.covariance.gamma_at(lags).item()
        _judge("Fit", float(np.sqrt(np.mean(steps**2) / expected)), whole=whole)


def warn_of_joint(values: Array, model: PeriodModel, *, whole: bool) -> None:
    seen = (layer[~np.isnan(layer)] for layer in values)
    each = zip(seen, model.scales, strict=True)
    ratios = [own.std() / scale for own, scale in each if len(own) >= _LEAST_CELLS]
    if ratios:
        _judge("JointFit", float(np.sqrt(np.mean(np.square(ratios)))), whole=whole)
