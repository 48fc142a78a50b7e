"""Local means of data with gaps, and the halving and doubling of grids that makes them cheap."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy

from xrlattice.core.geometry import filter_modes
from xrlattice.core.types import Array

# A broader mean takes over where a cell's neighbours have under this share of the most weight.
_BROADER_WEIGHT = 0.02
# A kernel is applied on the coarsest grid on which its scale is still so many cells.
_LEAST_SCALE = 1.5
# Sums are in float32, which larger values would overflow, such as squares of undeclared nodata.
_LARGEST = 1e30


def halved(fields: Array, ndim: int) -> Array:
    """Return the sums of pairs of cells along each of the `ndim` trailing dims."""
    for axis in range(-ndim, 0):
        rows = np.moveaxis(fields, axis, 0)
        sums = rows[::2].copy(order="K")
        sums[: len(rows) // 2] += rows[1::2]
        fields = np.moveaxis(sums, 0, axis)
    return fields


def doubled(fields: Array, shape: Sequence[int], wraps: Sequence[bool]) -> Array:
    """Interpolate halved fields to a grid of this `shape`, linearly between the pairs' centres."""
    for axis in reversed(range(-len(shape), 0)):
        cells = np.arange(shape[axis])
        mode: Literal["wrap", "clip"] = "wrap" if wraps[axis] else "clip"
        beside = (0.25 * fields).take(cells // 2 + 2 * (cells % 2) - 1, axis, mode=mode)
        fields = (0.75 * fields).take(cells // 2, axis) + beside
    return fields


def local_mean(
    values: Array,
    weights: Array,
    scales: Sequence[float],
    wraps: Sequence[bool],
    prior: Array | float = 0.0,
) -> Array:
    """Return weighted local means of the values, under Gaussian kernels from broad to fine.

    Where a kernel finds little weight, the broader mean takes over. The broadest falls back on the
    `prior`, which is one number for each field. The `values` must be finite.
    """
    if (largest := max(float(values.max()), -float(values.min()))) > _LARGEST:
        unit = np.float64(2 * largest / _LARGEST)
        return unit * local_mean(values / unit, weights, scales, wraps, prior / unit)
    ndim, axes = len(wraps), tuple(range(-len(wraps), 0))
    levels = [max(int(math.log2(scale / _LEAST_SCALE)), 0) for scale in scales]
    sums = [np.array([values * weights, weights], np.float32)]
    while len(sums) <= levels[0]:
        sums.append(halved(sums[-1], ndim))
    estimate = np.broadcast_to(np.asarray(prior, np.float32), sums[-1].shape[1:])
    for level, level_sums in reversed(list(enumerate(sums))):
        if level < levels[0]:
            estimate = doubled(estimate, level_sums.shape[-ndim:], wraps)
        for scale in (s / 2**level for s, k in zip(scales, levels, strict=True) if k == level):
            total, mass = scipy.ndimage.gaussian_filter(
                level_sums, scale, mode=filter_modes(wraps), truncate=3, axes=axes
            )
            broader = _BROADER_WEIGHT * mass.max() + 1e-12
            estimate = (total + broader * estimate) / (mass + broader)
    return estimate
