"""Regress one scale of some bands on that of other variables, such as covariates.

A variable that was seen on a date which the bands lack then says how that date differed.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.types import Array

# Slopes are dropped until their Wald statistic is this many times what chance gives.
_CHANCE_MULTIPLE = 3.0
# A share of each variable's variance that no other explains, so that copies do no harm.
_RIDGE = 1e-3


def slopes_on(others: Array, values: Array, shares: Array) -> Array:
    """Return the (band, variable) slopes of the changes in `values` on those in the `others`.

    Both are over (date, band or variable, *cells), and the cells had these `shares` seen. The cells
    of a date err together, so it is the agreement between dates that makes a slope significant.
    """
    count, dates = others.shape[1], len(values) - 1
    slopes = np.zeros((values.shape[1], count))
    if not count or dates <= count:
        return slopes
    weights = (shares[1:] * shares[:-1]).reshape(dates, 1, -1)
    x, y = (
        np.diff(fields, axis=0).reshape(dates, fields.shape[1], -1) * weights
        for fields in (others, values)
    )
    squares, products = ((changes @ x.swapaxes(1, 2)).astype(float) for changes in (x, y))
    total = squares.sum(axis=0)
    inverse = np.linalg.pinv(total * (1 + _RIDGE * np.eye(count)))
    for band, band_products in enumerate(products.swapaxes(0, 1)):
        estimate = inverse @ band_products.sum(axis=0)
        scores = (band_products - squares @ estimate) @ inverse
        wald = estimate @ np.linalg.pinv(scores.T @ scores) @ estimate * (dates - count) / dates
        slopes[band] = estimate * max(1 - _CHANCE_MULTIPLE * count / max(wald, 1e-9), 0)
    return slopes
