"""Loops along the dates of each pixel, for the screen. Arrays are float32 over (date, pixel)."""

from __future__ import annotations

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop
from xrlattice.core.types import Array

# So many pixels are taken at a time, which then stay in the processor's cache.
_BLOCK = 1024


@compiled_loop
def changes(values: Array, levels: Array, inner: Array, out: Array) -> None:
    """Write to `out` the lesser and the greater of each cell's two changes in time.

    The changes are from the nearest inner cells before and after it, each less the change in
    `levels`. If there is only one such cell, both outputs are the change from it.
    """
    dates, known = len(values), np.empty(_BLOCK, np.float32)
    for start in range(0, values.shape[1], _BLOCK):
        width = np.uint64(min(_BLOCK, values.shape[1] - start))
        for backward in (False, True):
            known[:] = np.nan
            for count in range(dates):
                date = dates - 1 - count if backward else count
                row, usable, level = values[date, start:], inner[date, start:], levels[date]
                low, high = out[0, date, start:], out[1, date, start:]
                for p in range(width):
                    anomaly = row[p] - level
                    change = anomaly - known[p]
                    compared = low[p] if backward and not np.isnan(low[p]) else change
                    low[p] = change if change < compared else compared
                    high[p] = change if change > compared else compared
                    known[p] = anomaly if usable[p] and not np.isnan(anomaly) else known[p]


@compiled_loop
def score(
    residuals: Array, errors: Array, inner: Array, bounds: Array, rules: Array, out: Array
) -> None:
    """Write to `out` the residuals over their errors and the noise of the pixel's other dates.

    `bounds` are the outputs of `changes`. The `rules` are those that `joint.screen.reference`
    names.
    """
    usual, prior, share, confirmed = rules[0], rules[1], rules[2], rules[3]
    sums, counts = np.empty((2, _BLOCK), np.float32)
    zero, one = np.float32(0), np.float32(1)
    for start in range(0, residuals.shape[1], _BLOCK):
        width = np.uint64(min(_BLOCK, residuals.shape[1] - start))
        sums[:], counts[:] = prior * usual, prior
        for date in range(len(residuals)):
            misses, usable, scores = residuals[date, start:], inner[date, start:], out[date, start:]
            error = errors[date, start:]
            for p in range(width):
                scores[p] = misses[p] / error[p]
                counted = usable[p] and not np.isnan(scores[p])
                sums[p] += np.sqrt(abs(scores[p])) if counted else zero
                counts[p] += one if counted else zero
        for date in range(len(residuals)):
            misses, usable, scores = residuals[date, start:], inner[date, start:], out[date, start:]
            low, high = bounds[0, date, start:], bounds[1, date, start:]
            for p in range(width):
                total = sums[p] - (np.sqrt(abs(scores[p])) if usable[p] else zero)
                ratio = usual * (counts[p] - (one if usable[p] else zero)) / total
                value = scores[p] * ratio * ratio
                kept = (low[p] if misses[p] > zero else -high[p]) < share * abs(misses[p])
                value = confirmed if kept and value > confirmed else value
                scores[p] = -confirmed if kept and value < -confirmed else value
