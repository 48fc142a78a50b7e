"""What the calibration of a stack's standard errors knows of each cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrlattice.core.smoothing import local_mean
from xrlattice.core.types import Array
from xrlattice.joint.solve.model import PeriodModel
from xrlattice.joint.solve.pyramid import Descent
from xrlattice.models.observations.distances import depths

# In cells: the smoothing of the other layers' roughness, and of a layer's own.
_OTHER_SCALES, _OWN_SCALES = (4.0, 1.2), (24.0, 6.0)
# Roughness is held above this share of the model's, as flat ground can still hide something.
_LEAST_ROUGHNESS = 0.01
# In cells. Deeper in a gap, the nearest data no longer matters.
_MOST_DEPTH = 16
# A pixel whose variance is up to so many times the mean is an ordinary one.
_ORDINARY_VARIANCE = 10


def pixel_variances(values: Array) -> Array:
    """Over the layers of standardised `values`, with NaN in gaps."""
    observed = ~np.isnan(values)
    seen, known = observed.sum(axis=0, dtype=np.float32), np.where(observed, values, np.float32(0))
    mean, square = ((known**power).sum(axis=0) / np.maximum(seen, 1) for power in (1, 2))
    return np.where(seen > 1, np.maximum(square - mean**2, 0), np.float32(1))


def overfitted_variances(of_pixels: Array, layers: int) -> Array:
    """What a pixel's gaps err by because the model was fitted to that very pixel.

    One with 1 / `layers` of all the variance, such as a gas flare at night, settles a direction of
    the covariance alone. Its observed dates then fit well, and say nothing of the others.
    """
    excess = of_pixels - _ORDINARY_VARIANCE * of_pixels.mean()
    leverages = np.clip(layers * excess / (of_pixels.sum() + np.float32(1e-30)), 0, 1)
    return np.asarray(leverages**2 * of_pixels)


def features_of(
    model: PeriodModel,
    observed: Array,
    descent: Descent,
    variances: Array,
    of_pixels: Array,
    wraps: Sequence[bool],
) -> list[Array]:
    """From the rough `variances` of the gaps, and the `pixel_variances`.

    They are the logs of the other layers' roughness near a pixel, of the layer's own, of the
    variance over that of the finest step, of the depth in the gap, and of the pixel's own variance.
    """
    counts, squares = observed.astype(np.float32), descent.squares
    # A layer counts for another as far as their fine detail is alike.
    alike = (model.spectrum.correlations[:3] ** 2).mean(axis=0) + 0.01
    np.fill_diagonal(alike, 0)
    alike[:, model.dated] = 0
    alike = (alike / (alike.sum(axis=1, keepdims=True) + 1e-9)).astype(np.float32)
    total, mass = (np.tensordot(alike, each, 1) for each in (squares, counts))
    found, layers = depths(observed, wraps)
    features = [
        local_mean(total / (mass + np.float32(1e-9)), mass, _OTHER_SCALES, wraps, 1.0),
        local_mean(squares, counts, _OWN_SCALES, wraps, 1.0),
        variances / (descent.variances[0] + np.float32(1e-30)),
        np.minimum(found, _MOST_DEPTH)[layers],
        of_pixels,
    ]
    logs = [np.log(own + np.float32(_LEAST_ROUGHNESS)) for own in features]
    return [np.broadcast_to(own, observed.shape) for own in logs]
