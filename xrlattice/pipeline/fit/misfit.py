"""Notice a given fit that was made for the data in other units."""

from __future__ import annotations

import numpy as np

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.joint.layers.layout import Layout
from xrlattice.joint.solve.model import PeriodModel
from xrlattice.single.kriging.solver import Kriging

# Units differ by a factor of 100 or more, and the roughness of one kind of ground seldom by this.
_MOST_RATIO = 20.0
# A covariate is usually the very same raster again, and feet are 3.28 metres.
_MOST_COVARIATE_RATIO = 3.0
# Fewer cells may all lie on one flat patch.
_LEAST_CELLS = 100


def _judge(kind: str, ratio: float, *, whole: bool, covariate: bool = False) -> None:
    """Warn if the `ratio` of the data's variation to what the fit expects is far from 1.

    Part of a raster may well be calm water, so only the `whole` can be too smooth.
    """
    name, most = ("A covariate", _MOST_COVARIATE_RATIO) if covariate else ("The data", _MOST_RATIO)
    if ratio > most or (whole and 0 < ratio < 1 / most):
        amount = "over {:g} times" if ratio > 1 else "under 1 / {:g} of"
        warn(
            f"{name} varies by {amount.format(most)} what the {kind} expects, so it may "
            "be in other units, and the fill and its errors wrong. Convert it, or fit this data."
        )


def warn_of_single(system: Kriging, *, whole: bool) -> None:
    steps = np.diff(system.values)
    steps = steps[~np.isnan(steps)]
    if len(steps) >= _LEAST_CELLS and not system.regressors:  # those may explain any steps
        lags = [np.zeros(1)] * (system.values.ndim - 1) + [np.ones(1)]
        expected = 2 * system.covariance.gamma_at(lags).item()
        _judge("Fit", float(np.sqrt(np.mean(steps**2) / expected)), whole=whole)


def warn_of_joint(values: Array, layout: Layout, model: PeriodModel, *, whole: bool) -> None:
    """Warn if the spread of the values is far from that of a period's model.

    The data's layers are judged together, and each covariate by itself.
    """
    seen = [layer[~np.isnan(layer)] for layer in values]
    groups = np.where(layout.is_data, -1, layout.variables)
    for group in np.unique(groups):
        members = [k for k in np.flatnonzero(groups == group) if len(seen[k]) >= _LEAST_CELLS]
        if members:
            ratio = np.sqrt(np.mean([seen[k].var() / model.scales[k] ** 2 for k in members]))
            _judge("JointFit", float(ratio), whole=whole, covariate=group >= 0)
