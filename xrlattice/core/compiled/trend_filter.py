"""Generalised least squares for many series, whose errors fade exponentially and have a nugget."""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop
from xrlattice.core.types import Array

# A column with less than this share of the constant's weight left is a copy of the earlier ones.
_COPY_SHARE = 1e-6


@compiled_loop
def regress(
    design: Array, values: Array, noise: Array, decays: Array, nugget: float, out: Array
) -> None:
    """Regress each of the (series, date) `values` on the (date, column) `design`, around gaps.

    The errors have a variance of 1, of which the `nugget` is white, plus any `noise`. The rest
    keeps the share `decays` from each date to the next. A Kalman filter whitens all the columns.

    `out` is over (series, 4 + column). It gets the residual sum of squares, its degrees of freedom,
    the restricted likelihood's log determinant, the last coefficient's precision, and then the
    coefficients. The first column must be the constant.
    """
    count = design.shape[1]
    states, misses = np.empty(count + 1), np.empty(count + 1)
    products = np.empty((count + 1, count + 1))
    for series in range(len(values)):
        states[:], products[:] = 0.0, 0.0
        variance, determinant, logs, freedom = 1 - nugget, 1.0, 0.0, 0.0
        for date in range(len(design)):
            decay, value = decays[date], values[series, date]
            variance = decay * decay * variance + (1 - decay * decay) * (1 - nugget)
            for i in range(count + 1):
                states[i] *= decay
            if math.isnan(value):
                continue
            total = variance + nugget + (noise[series, date] if len(noise) else 0.0)
            precision = 1 / total
            for i in range(count + 1):
                misses[i] = (value if i == count else design[date, i]) - states[i]
                states[i] += variance * precision * misses[i]
                weighted = precision * misses[i]
                for j in range(i + 1):
                    products[i, j] += weighted * misses[j]
            variance -= variance * variance * precision
            determinant, freedom = determinant * total, freedom + 1
            if not 1e-100 < determinant < 1e100:  # a logarithm on each date would double the time
                determinant, logs = 1.0, logs + math.log(determinant)
        least = _COPY_SHARE * products[0, 0]
        for k in range(count):
            pivot = products[k, k]
            if not pivot > least:
                products[k, k] = 0.0
                continue
            logs, freedom = logs + math.log(pivot), freedom - 1
            for i in range(k + 1, count + 1):
                for j in range(k + 1, i + 1):
                    products[i, j] -= products[i, k] * products[j, k] / pivot
        out[series, 0], out[series, 1] = max(products[count, count], 0.0), freedom
        out[series, 2], out[series, 3] = (
            logs + math.log(determinant),
            products[count - 1, count - 1],
        )
        for k in range(count - 1, -1, -1):
            rest = products[count, k]
            for i in range(k + 1, count):
                rest -= products[i, k] * out[series, 4 + i]
            out[series, 4 + k] = rest / products[k, k] if products[k, k] else 0.0
