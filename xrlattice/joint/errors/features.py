"""What the model of a stack's errors knows of each cell."""

from __future__ import annotations

import numpy as np

from xrlattice.core.smoothing import local_mean
from xrlattice.core.types import Array
from xrlattice.joint.solve.prediction import StackKriging
from xrlattice.models.observations.distances import depths

# The other layers' roughness, and a layer's own, are smoothed over so many cells.
_OTHER_SCALES, _OWN_SCALES = (4.0, 1.2), (24.0, 6.0)
# Roughness is held above this share of the model's, as flat ground can still hide something.
_LEAST_ROUGHNESS = 0.01
# Deeper in a gap than so many cells, the nearest data no longer matters.
_MOST_DEPTH = 16
# A pixel whose variance is up to so many times the mean is an ordinary one.
_ORDINARY_VARIANCE = 10
# Haze is smooth. So where all the cells within these scales are distrusted, the variance grows by
# this multiple of its smooth part. Without it, intervals under real clouds cover 7 points less.
_HAZE_SCALES, _HAZE_VARIANCE = (24.0, 6.0), 1.5


def pixel_variances(values: Array) -> Array:
    """Return each pixel's variance over the layers of standardised `values`, with NaN in gaps."""
    observed = ~np.isnan(values)
    seen, known = observed.sum(axis=0, dtype=np.float32), np.where(observed, values, np.float32(0))
    mean, square = ((known**power).sum(axis=0) / np.maximum(seen, 1) for power in (1, 2))
    return np.where(seen > 1, np.maximum(square - mean**2, 0), np.float32(1))


def overfitted_variances(system: StackKriging, of_pixels: Array) -> Array:
    """Return what a pixel's gaps err by because the model was fitted to that very pixel.

    A pixel with one layer's share of all the variance, such as a gas flare at night, settles a
    direction of the covariance alone. Its observed dates then fit well, and say nothing of the
    others.
    """
    layers = int(np.count_nonzero(~system.model.dated))
    excess = of_pixels - _ORDINARY_VARIANCE * of_pixels.mean()
    leverages = np.clip(layers * excess / (of_pixels.sum() + np.float32(1e-30)), 0, 1)
    return np.asarray(leverages**2 * of_pixels * ~system.observed)


def haze_factors(system: StackKriging, distrusted: Array, smooth_shares: Array) -> Array:
    """Return the factors on the variances for the haze that is left where the screen stopped."""
    factors = np.ones(distrusted.shape, np.float32)
    layers = np.flatnonzero([layer.any() for layer in distrusted])
    delivered = distrusted[layers] | system.observed[layers]
    shares = local_mean(distrusted[layers], delivered, _HAZE_SCALES, system.torus.wraps)
    factors[layers] += _HAZE_VARIANCE * shares * smooth_shares[layers]
    return factors


def learnt_features(system: StackKriging, variances: Array, of_pixels: Array) -> list[Array]:
    """Return the calibration's features, from the gaps' rough `variances` and the pixels' own.

    They are the logs of the other layers' roughness near a pixel, of the layer's own, of the
    variance over that of the finest step, of the depth in the gap, and of the pixel's own variance.
    """
    model, observed, descent = system.model, system.observed, system.descent
    wraps = system.torus.wraps
    counts, squares = observed.astype(np.float32), descent.squares
    # A layer counts for another as far as their fine detail is alike.
    alike = (model.spectrum.correlations[:3] ** 2).mean(axis=0) + 0.01
    np.fill_diagonal(alike, 0)
    alike[:, model.dated] = 0
    alike = (alike / (alike.sum(axis=1, keepdims=True) + 1e-9)).astype(np.float32)
    total, mass = (np.tensordot(alike, field, 1) for field in (squares, counts))
    distances, layers = depths(observed, wraps)
    features = [
        local_mean(total / (mass + np.float32(1e-9)), mass, _OTHER_SCALES, wraps, 1.0),
        local_mean(squares, counts, _OWN_SCALES, wraps, 1.0),
        variances / (descent.variances[0] + np.float32(1e-30)),
        np.minimum(distances, _MOST_DEPTH)[layers],
        of_pixels,
    ]
    logs = [np.log(feature + np.float32(_LEAST_ROUGHNESS)) for feature in features]
    return [np.broadcast_to(log, observed.shape) for log in logs]
