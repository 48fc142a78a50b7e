"""Medians of data with gaps, and weights that rise smoothly where a threshold would jump."""

from __future__ import annotations

import numpy as np

from xrlattice.core.types import Array

NORMAL_MEDIAN = 0.6745
"""The median absolute value of a unit normal variable."""


def medians(values: Array) -> Array:
    """Return the medians along the last dim, leaving out NaN. They are NaN where all is."""
    if not values.shape[-1]:
        return np.full(values.shape[:-1], np.nan, values.dtype)
    ordered, counts = np.sort(values), (~np.isnan(values)).sum(axis=-1, keepdims=True)
    middles = np.concatenate([np.maximum(counts - 1, 0) // 2, counts // 2], axis=-1)
    return np.asarray(np.take_along_axis(ordered, middles, -1).mean(axis=-1))


def deviations_about_median(values: Array) -> Array:
    """Return robust standard deviations along the last dim, leaving out NaN."""
    return medians(np.abs(values - medians(values)[..., None])) / NORMAL_MEDIAN


def ramp(values: Array, low: float, high: float) -> Array:
    """Return weights that rise linearly from 0 at `low` to 1 at `high`."""
    return np.asarray(np.clip((values - low) / (high - low), 0, 1))


def quantiles(values: Array, share: float) -> Array:
    """Return a quantile of complete values along the last dim, which keeps a length of 1."""
    rank = round(share * (values.shape[-1] - 1))
    return np.partition(values, rank)[..., rank : rank + 1]
