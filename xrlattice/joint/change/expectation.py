"""What to expect of a date, given the past of each pixel and the rest of the scene.

The date's bands are the last layers of a pixel model, whose other layers are the past. That model
is learnt robustly across the pixels, so the season, the weather and the light are expected.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.robust import NORMAL_MEDIAN, quantiles
from xrlattice.core.types import Array
from xrlattice.joint.layers.pixel import weighted_pixel_model

# Pixels are reweighted so many times, and count a quarter at the second of these squared scores.
_ROUNDS, _HALF_SQUARE = 2, 8.0
# With few pixels for its layers, the model shrinks toward no change by this much.
_RIDGE = 5.0
# This share of each layer's variance keeps copies of a layer harmless.
_LEAST_RIDGE = 1e-4


def expected_changes(layers: Array, changes: Array, precisions: Array, places: Array) -> Array:
    """Predict the (band, pixel) `changes` from the `layers`, as learnt at some `places`.

    The `precisions` say how well each of those places is usually predicted.
    """
    bands, sample = len(changes), np.vstack([layers.take(places, 1), changes.take(places, 1)])
    ridge = _LEAST_RIDGE + _RIDGE * len(sample) / len(places) ** 1.5
    misses = sample[-bands:] - quantiles(sample[-bands:], 0.5)
    for _ in range(_ROUNDS):
        squares = misses**2 * precisions
        squares /= quantiles(squares, 0.5) / NORMAL_MEDIAN**2 + np.float32(1e-10)
        weights = (
            precisions.mean(axis=0) / (1 + squares.mean(axis=0, dtype=float) / _HALF_SQUARE) ** 2
        )
        model = weighted_pixel_model(sample, (weights / weights.max()).astype(np.float32), ridge)
        slopes = model.slopes(bands).astype(np.float32)
        offsets = (model.centres[-bands:] - slopes @ model.centres[:-bands])[:, None]
        misses = sample[-bands:] - slopes @ sample[:-bands] - offsets
    return np.asarray(slopes @ layers + offsets)
