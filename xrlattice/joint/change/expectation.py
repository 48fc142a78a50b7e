"""What to expect of a date, given the past of each pixel and the rest of the scene.

The date's bands are the last layers of a pixel model, whose other layers are the past. That model
is learnt robustly across the pixels, so the season, the weather and the light are expected.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.robust import NORMAL_MEDIAN, quantiles
from xrlattice.core.types import Array
from xrlattice.joint.change.past import Past
from xrlattice.joint.layers.pixel import weighted_pixel_model

# Neighbours are so many cells apart, and each model reweights its pixels so many times.
_LAG, _ROUNDS = 3, 2
# A pixel with this score counts for nothing. It is the usual limit of Tukey's biweight.
_MOST_SCORE = 4.685
# With few pixels for its layers, the model shrinks toward no change by this much.
_RIDGE = 5.0
# This share of each layer's variance keeps copies of a layer harmless.
_LEAST_RIDGE = 1e-4


def _weights(misses: Array, precisions: Array) -> Array:
    squares = (misses - quantiles(misses, 0.5)) ** 2 * precisions
    squares /= quantiles(squares, 0.5) / NORMAL_MEDIAN**2 + np.float32(1e-10)
    trust = np.maximum(1 - squares.mean(axis=0) / _MOST_SCORE**2, 1e-3) ** 2
    return np.asarray(precisions.mean(axis=0) * trust)


def _regression(
    sample: Array, misses: Array, precisions: Array, ridge: float
) -> tuple[Array, Array]:
    """Return the slopes and offsets of the sample's last layers, from a first guess's `misses`."""
    bands = len(misses)
    for _ in range(_ROUNDS):
        model = weighted_pixel_model(sample, _weights(misses, precisions), ridge)
        slopes = model.slopes(bands).astype(np.float32)
        offsets = (model.centres[-bands:] - slopes @ model.centres[:-bands])[:, None]
        misses = sample[-bands:] - slopes @ sample[:-bands] - offsets
    return slopes, offsets


def expected_changes(
    past: Past, changes: Array, precisions: Array, seen: Array, places: Array
) -> Array:
    """Predict the (band, pixel) `changes` from the past, as learnt at some of the `seen` pixels.

    The `precisions` say how well each of those `places` is usually predicted.
    """
    layers, bands = np.vstack([past.layers(), changes]), len(changes)
    sample, ridge = layers.take(places, 1), _LEAST_RIDGE + _RIDGE * len(layers) / len(places) ** 1.5
    # A model of the pixels themselves would bend to fit a wide change, and then not see it. So the
    # first one is of the differences between neighbours, in which only its edge shows.
    neighbours, rows = np.minimum(places + _LAG, len(seen) - 1), np.r_[: past.count, -bands:0]
    steps = sample[rows] - layers[np.ix_(rows, np.where(seen[neighbours], neighbours, places))]
    slopes = _regression(steps, steps[-bands:], precisions, ridge)[0]
    misses = sample[-bands:] - slopes @ sample[: past.count]
    slopes, offsets = _regression(sample, misses, precisions, ridge)
    return np.asarray(slopes @ layers[:-bands] + offsets)
