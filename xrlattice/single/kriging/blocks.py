"""Group cells into small blocks, and choose which observed cells, and how many, surround each."""

from __future__ import annotations

import functools
import itertools
import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core import compiled
from xrlattice.core.geometry import UNIT_BALL, element_strides, nearest_offsets, offset_bounds
from xrlattice.core.linalg import increment_covariance
from xrlattice.core.types import Array
from xrlattice.models.covariance.grid import GridCovariance

# For each number of dims this is several times `_MAX_NEAREST`, so that sparse data fills a row.
_SEARCH_OFFSETS = {1: 1500, 2: 3000, 3: 6000}
# The directions are 15° apart, so that no side of a wide gap is missed.
_SECTORS_IN_2D = 24


class Blocks(NamedTuple):
    """Targets sorted by block: those of block b are ``targets[starts[b]:starts[b + 1]]``."""

    targets: Array
    starts: Array
    centres: Array

    @classmethod
    def of(cls, wanted: Array, side: int | Sequence[Array], within: Array | None = None) -> Blocks:
        """Group the wanted cells into blocks.

        `side` is either the side of a block in cells, or the block number of each index along each
        dim. Inside a block, the cells are sorted by their values in `within`.
        """
        targets = np.flatnonzero(wanted)
        position = np.stack(np.unravel_index(targets, wanted.shape), 1)
        numbers = [np.arange(n) // side for n in wanted.shape] if isinstance(side, int) else side
        # A window that wraps can meet a number twice, so count the changes instead.
        numbers = [np.cumsum(np.diff(axis, prepend=axis[0]) != 0) for axis in numbers]
        block = np.ravel_multi_index(
            [axis[i] for axis, i in zip(numbers, position.T, strict=True)], wanted.shape
        )
        order = (
            np.argsort(block, kind="stable")
            if within is None
            else np.lexsort((within.ravel()[targets], block))
        )
        starts = np.flatnonzero(np.diff(block[order], prepend=-1, append=-1))
        position = position[order]
        low, high = (edge.reduceat(position, starts[:-1]) for edge in (np.minimum, np.maximum))
        return cls(targets[order], starts, (low + high) // 2)


def _in_3d(array: Array, fill: int) -> Array:
    """Pad the last axis, which runs over dims, in front."""
    return np.pad(
        array, [*[(0, 0)] * (array.ndim - 1), (3 - array.shape[-1], 0)], constant_values=fill
    )


@functools.lru_cache(maxsize=32)
def _search_pattern(bounds: tuple[tuple[int, int], ...]) -> tuple[Array, Array, Array, int]:
    """Return the offsets to search, nearest first, with their lengths and their sectors.

    The last item is the index at which their outer half starts.
    """
    ndim = len(bounds)
    offsets = np.vstack([np.zeros((1, ndim), int), nearest_offsets(bounds, _SEARCH_OFFSETS[ndim])])
    distances = np.linalg.norm(offsets, axis=1)
    if ndim == 2:
        angles = 2 * np.pi * np.arange(_SECTORS_IN_2D) / _SECTORS_IN_2D
        directions = np.stack([np.sin(angles), np.cos(angles)], 1)
    else:
        directions = np.array(
            [d for d in itertools.product((-1, 0, 1), repeat=ndim) if any(d)], float
        )
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sectors = np.unique((offsets @ directions.T).argmax(axis=1), return_inverse=True)[1]
    return (
        _in_3d(offsets, 0),
        distances,
        sectors,
        int(np.searchsorted(distances, distances[-1] / 2 - 1)),
    )


class Surroundings:
    """A search for observed cells that coarsens with distance, so that wide gaps cost little."""

    def __init__(self, observed: Array, wraps: Sequence[bool]) -> None:
        self._wraps = _in_3d(np.array(wraps), 0)
        self._pattern = _search_pattern(offset_bounds(observed.shape, wraps))
        tier = np.where(
            observed, np.arange(observed.size, dtype=np.int32).reshape(observed.shape), np.int32(-1)
        )
        tiers, reach = [tier], self._pattern[1][-1]
        span = math.hypot(*(max(-low, high) for low, high in offset_bounds(observed.shape, wraps)))
        while reach * 2 ** (len(tiers) - 1) < span - 1e-9:
            for axis in range(tier.ndim):
                tier = np.maximum.reduceat(tier, np.arange(0, tier.shape[axis], 2), axis)
            tiers.append(tier)
        starts = np.cumsum([0, *(tier.size for tier in tiers[:-1])])
        self._layout = np.column_stack(
            [starts, _in_3d(np.array([tier.shape for tier in tiers]), 1)]
        )
        self._pyramid = np.concatenate([tier.ravel() for tier in tiers])

    def width(self, nearest: int) -> int:
        """Return the most cells that can surround one block."""
        return nearest + compiled.block_search.HITS_PER_SECTOR * (int(self._pattern[2].max()) + 1)

    def around(self, centres: Array, nearest: int) -> tuple[Array, Array]:
        """Return for each centre a row of flat cell indices, nearest first, and their number."""
        cells = np.zeros((len(centres), self.width(nearest)), np.int64)
        sizes = np.empty(len(centres), np.int64)
        compiled.block_search.find(
            _in_3d(centres, 0),
            self._pyramid,
            self._layout,
            self._wraps,
            *self._pattern,
            nearest,
            cells,
            sizes,
        )
        return cells, sizes


# The keys are numbers of dims. A block costs the cube, and only the steepest spectra need so many.
_MAX_NEAREST = {1: 400, 2: 520, 3: 700}
_curves: weakref.WeakKeyDictionary[GridCovariance, tuple[Array, Array] | None] = (
    weakref.WeakKeyDictionary()
)


def _curve(covariance: GridCovariance) -> tuple[Array, Array] | None:
    """Return the distances of a cell's nearest cells, and its variance given all up to each.

    The result is None if the grid is too small, or their covariance is singular.
    """
    shape, ndim = np.array(covariance.shape), len(covariance.shape)
    offsets = nearest_offsets(offset_bounds(covariance.shape, covariance.wraps), _MAX_NEAREST[ndim])
    # Of offsets that may point either way, only those within one grid have all their lags.
    offsets = offsets[((offsets >= -(shape // 2)) & (offsets < shape - shape // 2)).all(axis=1)]
    if len(offsets) < 2 * ndim:
        return None
    gamma, count = covariance.gamma.ravel(), len(offsets)
    places = np.append(offsets @ element_strides(covariance.gamma.shape), 0)
    pairs = np.subtract.outer(gamma.size // 2 + places, places)
    matrix = increment_covariance(gamma[pairs], covariance.variance)
    to_cell = -matrix[count, :count]
    factor, failed = scipy.linalg.lapack.dpotrf(matrix[:count, :count], lower=True, clean=False)
    if failed:
        return None
    # The precision of the cell given its k nearest: from the increments, then from its own value.
    sides = np.stack([np.ones(count), to_cell], 1)
    ones, white_to_cell = scipy.linalg.lapack.dtrtrs(factor, sides, lower=True)[0].T
    left = np.maximum(covariance.variance - np.cumsum(white_to_cell**2), 1e-300)
    precisions = np.cumsum(ones**2) + (1 - np.cumsum(ones * white_to_cell)) ** 2 / left
    return np.linalg.norm(offsets, axis=1), 1 / precisions


def nearest_count(covariance: GridCovariance, side: int, tolerance: float, *, signal: bool) -> int:
    """Count the cells that a block needs around it for its variances to be accurate.

    They leave the variance at its corners within `tolerance` of the least possible. With `signal`,
    that is the variance less the nugget.
    """
    ndim = len(covariance.shape)
    most = _MAX_NEAREST[ndim]
    if math.prod(covariance.shape) <= most:
        return most
    if covariance not in _curves:
        _curves[covariance] = _curve(covariance)
    if (curve := _curves[covariance]) is None:
        return most
    distances, variances = curve
    floor = max(variances[-1] - signal * covariance.spectrum.nugget, 0)
    enough = distances[np.argmax(variances - variances[-1] <= tolerance * floor)]
    radius = max(enough, 1.5) + math.sqrt(ndim) * side / 2 - 0.4
    return min(round(UNIT_BALL[ndim] * radius**ndim), most)
