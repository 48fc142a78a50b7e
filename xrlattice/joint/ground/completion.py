"""Fill the gaps of each date roughly, so that it can be split into scales.

The filled cells count for little afterwards. They only keep a cloud's edge out of the detail.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.ground.scales import Scales
from xrlattice.joint.layers.pixel import learn_pixel_model, spread_pixels
from xrlattice.scoring.baselines import linear_in_time

# A date with this share of the pixels can be regressed on the others.
LEAST_SHARE = 0.02
# A pixel's cost grows as the square of the dates that are modelled together, and more add little.
_MOST_DATES = 48
# Their model is learnt from so many pixels, in so many rounds of EM.
_PIXELS, _ROUNDS = 1500, 8


def _mean_pattern(values: Array, observed: Array, scales: Scales) -> Array:
    """Return each pixel's mean departure from its dates' levels, or its neighbours' if unseen."""
    known, cells = np.where(observed, values, np.float32(0)), observed.astype(np.float32)
    of_dates, of_pixels = np.maximum(cells.sum(scales.axes), 1), cells.sum(axis=0)
    date_sums, pixel_sums = known.sum(scales.axes), known.sum(axis=0)
    # From this start, the dates of two orbits that never overlap have the same mean level.
    pattern = pixel_sums / np.maximum(of_pixels, 1)
    for _ in range(2):  # a pixel's mean is biased by the levels of the dates that saw it
        levels = (date_sums - np.tensordot(cells, pattern, scales.ndim)) / of_dates
        pattern = (pixel_sums - np.tensordot(levels, cells, 1)) / np.maximum(of_pixels, 1)
    return scales.spread(np.where(of_pixels > 0, pattern, np.float32(np.nan)))


def _unrelated(observed: Array) -> Array:
    """Return the cells that were seen only by dates which share no ground with their own."""
    cells = observed.reshape(len(observed), -1).astype(np.float32)
    if (linked := cells @ cells.T > 0).all():
        return np.zeros((), bool)
    return np.asarray(((linked @ cells == 0) & cells.any(axis=0)).reshape(observed.shape))


def completed(values: Array, times: Array, scales: Scales) -> Array:
    """Complete (date, *lattice) values of about unit variance, which have NaN in their gaps."""
    observed = ~np.isnan(values)
    counts = observed.sum(scales.axes)
    gappy = counts < values[0].size
    if not gappy.any():
        return values
    pattern = _mean_pattern(values, observed, scales)
    guess = np.repeat(pattern[None], len(values), 0)
    unrelated = np.zeros(values.shape, bool)
    dates = np.flatnonzero(counts > LEAST_SHARE * observed.any(axis=0).sum())
    for run in np.array_split(dates, -(-len(dates) // _MOST_DATES)) if len(dates) > 1 else ():
        departures = values[run] - pattern
        sample = spread_pixels(departures.reshape(len(run), -1), _PIXELS)
        model = learn_pixel_model(sample, _ROUNDS)
        guess[run] += model.conditional(departures)[0]
        unrelated[run] = _unrelated(observed[run])
    rest = (values - guess)[gappy]
    levels = np.nansum(rest, scales.axes) / np.maximum(counts[gappy], 1)
    guess[gappy] += scales.along(levels) + scales.spread(rest - scales.along(levels))
    if unrelated.any():
        np.copyto(guess, linear_in_time(values, times), where=unrelated)
    return np.where(observed, values, guess)
