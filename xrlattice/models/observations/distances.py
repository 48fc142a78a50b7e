"""Distances within each slice of a (slice, *lattice) array, in steps to neighbouring cells.

They are up to 8% longer than the straight ones in two dims, and several times as fast to find.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.geometry import element_strides, wrapped
from xrlattice.core.types import Array

# Across the ends of a dim that wraps, depths are exact up to so many cells.
_WRAPPED_REACH = 16
# Distances are counted in so many parts of a cell, in which a diagonal is nearly whole.
_PARTS = 12
FAR = np.float32(2500)
"""The distance in a slice that has no such cell. It is about the most that int16 holds."""


def _relaxed(parts: Array) -> Array:
    inner = np.pad(np.ones(parts.shape[1:], bool), 1)
    field = np.full((len(parts), *inner.shape), _PARTS * FAR, np.int16)
    interior: Any = (slice(None), *[slice(1, -1)] * inner.ndim)
    field[interior] = parts
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=inner.ndim)))[
        3**inner.ndim // 2 + 1 :
    ]
    compiled.chamfer.relax(
        field.reshape(len(field), inner.size),
        np.flatnonzero(inner[..., 1]) * inner.shape[-1] + 1,
        parts.shape[-1],
        steps @ element_strides(inner.shape),
        np.round(_PARTS * np.linalg.norm(steps, axis=1)).astype(np.int16),
    )
    return field[interior]


def distances_to(cells: Array) -> Array:
    return _relaxed(~cells * np.int16(_PARTS * FAR)) / np.float32(_PARTS)


def within(widths: Array) -> Array:
    """Return which cells are no further from some cell than the width at that cell.

    A cell with a negative width reaches none, not even itself.
    """
    return _relaxed((-_PARTS * widths).astype(np.int16)) <= 0


def depths(observed: Array, wraps: Sequence[bool]) -> tuple[Array, Array]:
    """Return the distances to the observed cells, and for each slice the index of its distances.

    Slices in a row that have the same gaps, such as bands, share one array of distances.
    """
    flat = observed.reshape(len(observed), -1)
    new = np.append(True, (flat[1:] != flat[:-1]).any(axis=1))
    padded, interior = wrapped(observed[new], [False, *wraps], _WRAPPED_REACH)
    return distances_to(padded)[interior], np.cumsum(new) - 1
