"""Patches from all over a large stack, laid side by side with gaps between them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.layers.layout import MOST_LAYERS

# By number of dims: the side of a patch, and the gap after it. Many small patches meet more kinds
# of ground than a few large ones, but each must hold a cloud's rim and clear ground beside it.
_SIDES, _GAPS = {1: 1024, 2: 40, 3: 12}, {1: 64, 2: 8, 3: 4}
# The cells of the sample, over the layers of a period, and the least and most pixels.
_CELLS, _PIXEL_RANGE = 700_000, (12_000, 80_000)
# So many times as many patches are read as are kept, as some may hold no data.
_SPARE = 4


def _sides(shape: Sequence[int]) -> list[int]:
    """Return the sides of a patch. On a narrow strip it gains in length what it lacks in width."""
    sides = np.minimum(shape, _SIDES[len(shape)])
    longest = int(np.argmax(shape))
    sides[longest] = min(
        sides[longest] * _SIDES[len(shape)] ** len(shape) // sides.prod(), shape[longest]
    )
    return sides.tolist()


def _patch_count(shape: Sequence[int], layers: int) -> float:
    return float(np.clip(_CELLS / min(layers, MOST_LAYERS), *_PIXEL_RANGE)) / math.prod(
        _sides(shape)
    )


def candidate_cells(shape: Sequence[int], layers: int) -> list[Array]:
    """Return along each dim the cells of evenly spread patches."""
    sides, counts = np.array(_sides(shape)), np.ones(len(shape), int)
    while counts.prod() < _SPARE * _patch_count(shape, layers):
        room = np.where(counts < shape // sides, shape / counts / sides, 0)
        if not room.any():
            break
        counts[room.argmax()] += 1
    return [
        np.add.outer(
            (2 * np.arange(count) + 1) * size // (2 * count) - side // 2, range(side)
        ).ravel()
        for size, side, count in zip(shape, sides, counts, strict=True)
    ]


def mosaic(candidates: Array, shape: Sequence[int]) -> Array:
    """Lay the patches that have most data side by side, with NaN between them.

    `candidates` are the (layer, *lattice) values at the `candidate_cells` of a lattice of this
    `shape`.
    """
    layers, sides, ndim = len(candidates), _sides(shape), len(shape)
    counts = np.floor_divide(candidates.shape[1:], sides)
    patches = candidates.reshape(layers, *np.ravel([counts, sides], "F"))
    patches = patches.transpose(*range(1, 2 * ndim, 2), 0, *range(2, 2 * ndim + 1, 2))
    patches = patches.reshape(-1, layers, *sides)
    seen = (~np.isnan(patches).all(axis=1)).reshape(len(patches), -1).mean(axis=1)
    # Golden-ratio steps spread over the patches that are about equally full.
    order = np.lexsort([np.arange(len(seen)) * (5**0.5 - 1) / 2 % 1, -np.ceil(3 * seen)])
    wanted = max(min(_patch_count(shape, layers), np.count_nonzero(seen)), 1)
    grid = np.ones(ndim, int)
    while grid.prod() < wanted:
        grid[np.argmin(grid * sides)] += 1
    steps = np.add(sides, _GAPS[ndim])
    out = np.full((layers, *(grid * steps - _GAPS[ndim])), np.nan)
    for place, number in zip(np.ndindex(*grid), order, strict=False):
        starts = steps * place
        out[:, *map(slice, starts, starts + sides)] = patches[number]
    return out
