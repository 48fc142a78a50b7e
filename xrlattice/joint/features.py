"""What the calibration of a stack's standard errors knows of each cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrlattice.core.smoothing import local_mean
from xrlattice.core.types import Array
from xrlattice.joint.model import PeriodModel
from xrlattice.joint.pyramid import Descent
from xrlattice.observations.distances import depths

# In cells: the smoothing of the other layers' roughness, and of a layer's own.
_OTHER_SCALES, _OWN_SCALES = (4.0, 1.2), (24.0, 6.0)
# Roughness is held above this share of the model's, as flat ground can still hide something.
_LEAST_ROUGHNESS = 0.01
# In cells. Deeper in a gap, the nearest data no longer matters.
_MOST_DEPTH = 16


def features_of(
    model: PeriodModel, values: Array, descent: Descent, variances: Array, wraps: Sequence[bool]
) -> list[Array]:
    """For standardised `values`, with NaN in gaps, and the rough `variances` of those.

    They are the logs of the other layers' roughness near a pixel, of the layer's own, of the
    variance over that of the finest step, of the depth in the gap, and of the pixel's own variance.
    """
    observed = ~np.isnan(values)
    counts, squares = observed.astype(np.float32), descent.squares
    # A layer counts for another as far as their fine detail is alike.
    alike = (model.spectrum.correlations[:3] ** 2).mean(axis=0) + 0.01
    np.fill_diagonal(alike, 0)
    alike = (alike / (alike.sum(axis=1, keepdims=True) + 1e-9)).astype(np.float32)
    total, mass = (np.tensordot(alike, each, 1) for each in (squares, counts))
    found, layers = depths(observed, wraps)
    seen, known = counts.sum(axis=0), np.where(observed, values, np.float32(0))
    mean, square = ((known**power).sum(axis=0) / np.maximum(seen, 1) for power in (1, 2))
    features = [
        local_mean(total / (mass + np.float32(1e-9)), mass, _OTHER_SCALES, wraps, 1.0),
        local_mean(squares, counts, _OWN_SCALES, wraps, 1.0),
        variances / (descent.variances[0] + np.float32(1e-30)),
        np.minimum(found, _MOST_DEPTH)[layers],
        np.where(seen > 1, np.maximum(square - mean**2, 0), np.float32(1)),
    ]
    logs = [np.log(own + np.float32(_LEAST_ROUGHNESS)) for own in features]
    return [np.broadcast_to(own, values.shape) for own in logs]
