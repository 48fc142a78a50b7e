"""Wrapping, distances and offsets on a grid."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.types import Array

Periods = tuple[int | None, ...]
"""The number of cells after which each dim wraps, or None for a dim of the plane."""


def wraps_of(boundary: Sequence[str]) -> tuple[bool, ...]:
    return tuple(kind == "torus" for kind in boundary)


def periods_of(shape: Sequence[int], wraps: Sequence[bool]) -> Periods:
    return tuple(n if wrap else None for n, wrap in zip(shape, wraps, strict=True))


def filter_modes(wraps: Sequence[bool]) -> list[str]:
    """Return the `mode` of a `scipy.ndimage` filter that wraps, or sees zeros beyond an edge."""
    return ["wrap" if wrap else "constant" for wrap in wraps]


UNIT_BALL = {1: 2, 2: math.pi, 3: 4 * math.pi / 3}
"""The volume of a ball of radius 1, by number of dims."""


def wrapped(
    observed: Array, wraps: Sequence[bool], reach: float
) -> tuple[Array, tuple[slice, ...]]:
    """Pad an array along the dims that wrap, with cells from the opposite end.

    The margins cover `reach`, or half of the dim if that is less. Also return the slices that take
    them off again.
    """
    margins = [
        int(min(reach, n // 2)) + 1 if wrap else 0
        for n, wrap in zip(observed.shape, wraps, strict=True)
    ]
    interior = tuple(slice(m, m + n) for m, n in zip(margins, observed.shape, strict=True))
    return np.pad(observed, [(m, m) for m in margins], "wrap") if any(wraps) else observed, interior


def distance_to_data(
    observed: Array,
    wraps: Sequence[bool],
    reach: float = math.inf,
    sampling: Sequence[int] | None = None,
) -> Array:
    """Return each cell's distance to the nearest observed one, for cells of size `sampling`.

    Across the ends of a dim that wraps, it is exact up to `reach`.
    """
    if not observed.any():
        return np.full(observed.shape, math.inf)
    padded, interior = wrapped(observed, wraps, reach)
    return scipy.ndimage.distance_transform_edt(~padded, sampling)[interior]


def interpolate_linearly(table: Array, positions: Sequence[Array]) -> Array:
    """Interpolate `table` on the tensor grid of fractional indices, which must lie within it."""
    for axis, position in enumerate(positions):
        low, high = np.floor(position).astype(int), np.ceil(position).astype(int)
        share = (position - low).reshape(-1, *[1] * (table.ndim - axis - 1))
        table = table.take(low, axis) * (1 - share) + table.take(high, axis) * share
    return table


def steps_to_data(observed: Array, wraps: Sequence[bool], reach: float) -> Array:
    """Return each cell's distance to the nearest observed one, in whole steps of a chess king.

    This is four times as fast as `distance_to_data`, and `reach` means the same.
    """
    padded, interior = wrapped(observed, wraps, reach)
    return np.asarray(scipy.ndimage.distance_transform_cdt(~padded)[interior])


@functools.lru_cache(maxsize=128)
def nearest_offsets(bounds: tuple[tuple[int, int], ...], count: int) -> Array:
    """Return the `count` shortest non-zero offsets within each dim's (lowest, highest) bounds."""
    radius = 1
    while True:
        ranges = [np.arange(max(low, -radius), min(high, radius) + 1) for low, high in bounds]
        box = np.stack(np.meshgrid(*ranges, indexing="ij"), -1).reshape(-1, len(bounds))
        lengths = (box**2).sum(axis=1)
        exhausted = all(-radius <= low and high <= radius for low, high in bounds)
        if exhausted or np.count_nonzero(lengths <= radius**2) > count:
            return box[np.argsort(lengths, kind="stable")[1 : count + 1]]
        radius *= 2


def offset_bounds(shape: Sequence[int], wraps: Sequence[bool]) -> tuple[tuple[int, int], ...]:
    """Return for each dim the (lowest, highest) offsets that reach every cell exactly once."""
    return tuple(
        (-((n - 1) // 2), n // 2) if wrap else (1 - n, n - 1)
        for n, wrap in zip(shape, wraps, strict=True)
    )


def element_strides(shape: Sequence[int]) -> Array:
    return np.array([math.prod(shape[k + 1 :]) for k in range(len(shape))], dtype=np.int64)
