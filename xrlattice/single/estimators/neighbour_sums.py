"""Sums over each cell's neighbours, which pseudo-likelihoods regress on."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from xrlattice.core.types import Array
from xrlattice.models.families.lags import Groups, both_signs


def _shifted(field: Array, offset: Array, wraps: Sequence[bool]) -> Array:
    """Return field(t + offset), with 0 beyond the edges of dims that do not wrap."""
    out = np.roll(field, -offset, range(-len(wraps), 0))
    for axis, (step, wrap) in enumerate(zip(offset, wraps, strict=True), field.ndim - len(wraps)):
        if step and not wrap:
            np.moveaxis(out, axis, 0)[slice(-step, None) if step > 0 else slice(-step)] = 0
    return out


def neighbour_sums(field: Array, groups: Groups, wraps: Sequence[bool]) -> list[Array]:
    """Return for each group of lags the field of sums over each cell's neighbours.

    The lattice dims are the last.
    """
    return [
        functools.reduce(np.add, (_shifted(field, offset, wraps) for offset in both_signs(group)))
        for group in groups
    ]


def surrounded(observed: Array, groups: Groups, wraps: Sequence[bool]) -> Array:
    """Mark the observed cells whose neighbours are all observed too."""
    offsets = (offset for group in groups for offset in both_signs(group))
    return functools.reduce(
        np.logical_and, (_shifted(observed, u, wraps) for u in offsets), observed
    )
