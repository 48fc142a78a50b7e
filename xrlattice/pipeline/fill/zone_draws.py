"""The variances of the zones of a stack, and of their sums over dates, from draws of its errors."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from xrlattice.core.linalg import zone_sums
from xrlattice.core.types import Array

ZONE_DRAWS = 32
"""The number of draws behind the variance of a zone or of an η.

Those cannot be smoothed as a gap's can. So many draws leave an error of 13% in the root.
"""


def in_total(values: Array, totals: Array) -> Array:
    """Give each layer the sum of all the layers that have its number among the `totals`."""
    distinct, numbers = np.unique(totals, return_inverse=True)
    if len(distinct) == len(numbers):
        return values
    order = np.argsort(numbers, kind="stable")
    starts = np.searchsorted(numbers[order], np.arange(len(distinct)))
    return np.asarray(np.add.reduceat(values[order], starts)[numbers])


def zone_variances(
    draws: Iterable[Array],
    known: Array,
    cover: Any,
    weights: Array,
    share: Array,
    totals: Array,
    ndim: int,
) -> Array:
    """Return a window's `share` of each (layer, zone) sum's covariance with its total.

    The draws need only tell how the errors go together, as each cell's variance is `known`.
    """
    products, squares = np.zeros(()), np.zeros(known.shape)
    for draw in draws:
        errors = draw * weights
        in_window, whole = (zone_sums(cover, field, ndim) for field in (share * errors, errors))
        products = products + in_window * in_total(whole, totals)
        squares += errors**2
    expected, drawn = (
        in_total(zone_sums(cover.power(2), share * field, ndim), totals)
        for field in (weights**2 * known, squares)
    )
    return np.asarray(products * expected / np.where(drawn > 0, drawn, np.inf))
