"""The means of a slice over blocks, and their covariance under any spectrum.

A weak field of long range hardly shows in single cells, but it stands out in these means. A large
block is the mean of a few evenly spaced cells, so the cost does not grow with its size.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.geometry import Periods, element_strides
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import semivariogram
from xrlattice.models.families.density import Spectrum
from xrlattice.models.families.stencil import contract
from xrlattice.models.observations.windows import Windows

BLOCKS_PER_SIDE = {1: 32, 2: 20, 3: 7}
"""By number of dims: a patch has up to so many blocks along each, as its matrices are dense."""
# More patches of one size of block add time, and hardly narrow what they tell.
_MOST_PATCHES = 6
# A block needs this share of the cells that a usual one has, or its mean would be mostly chance.
_LEAST_SHARE = 0.25


class BlockGrid(NamedTuple):
    """Along each dim, a patch has `counts` blocks of so many `cells`, which lie `strides` apart."""

    counts: tuple[int, ...]
    cells: tuple[int, ...]
    strides: tuple[int, ...]

    def semivariograms(self, spectrum: Spectrum, periods: Periods) -> tuple[Array, Array]:
        """Return the mean of γ between all pairs of blocks, and γ between the cells of a block."""
        lags = [np.arange(1 - n * q, n * q) for n, q in zip(self.counts, self.cells, strict=True)]
        sampled = quadrature.sample(spectrum, periods, quadrature.working(spectrum.ndim))
        steps = [stride * axis for stride, axis in zip(self.strides, lags, strict=True)]
        half = semivariogram(sampled, [*steps[:-1], steps[-1][steps[-1] >= 0]])[0]
        gamma = np.concatenate([np.flip(half)[..., :-1], half], axis=-1)
        triangles = [
            np.maximum(q - np.abs(axis[:, None] - q * np.arange(1 - n, n)), 0) / q**2
            for n, q, axis in zip(self.counts, self.cells, lags, strict=True)
        ]
        return _between_all(contract(gamma, triangles), self.counts), _between_all(
            gamma, self.cells
        )


def _between_all(table: Array, shape: Sequence[int]) -> Array:
    """Return the matrix between all places of a grid, from a table that is centred on lag 0."""
    places = element_strides(table.shape) @ np.indices(shape).reshape(len(shape), -1)
    return np.asarray(table.take(table.size // 2 + places[:, None] - places))


class Patch(NamedTuple):
    """The `means` of the blocks that are `kept`, and those of the mean's terms in the `design`.

    `departures` are the weights of each block's cells, less those of a block without gaps.
    """

    kept: Array
    means: Array
    design: Array
    departures: Array

    def contrasts(self, weights: Array) -> Array:
        """Return these (block, k) weights, changed as little as it takes to ignore the mean."""
        terms = scipy.linalg.orth(self.design, 1e-9)
        return np.asarray(weights - terms @ (terms.T @ weights))

    def covariance(self, contrasts: Array, between: Array, within: Array) -> Array:
        """Return the covariance matrix of these contrasts, from a grid's `semivariograms`.

        What its gaps add to a block's mean is taken to be independent of the other blocks.
        """
        of_gaps = -((self.departures @ within) * self.departures).sum(axis=1)
        between = between if self.kept.all() else between[self.kept][:, self.kept]
        return np.asarray(contrasts.T @ (of_gaps[:, None] * contrasts - between @ contrasts))


def _patch(fields: Sequence[Array], grid: BlockGrid) -> Patch:
    """Average the values, which come first, and the regressors over the observed cells."""
    ndim, shape = len(grid.counts), np.ravel([grid.counts, grid.cells], "F")
    order = (*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2))
    blocks = np.array([f.reshape(shape).transpose(order) for f in fields], float)
    blocks = blocks.reshape(len(fields), math.prod(grid.counts), -1)
    observed = ~np.isnan(blocks[0])
    counts = observed.sum(axis=1)
    kept = counts >= max(_LEAST_SHARE * (counts @ counts) / max(counts.sum(), 1), 1)
    weights = observed[kept] / counts[kept, None]
    means, *regressors = (np.where(weights > 0, blocks[:, kept], 0) * weights).sum(axis=2)
    design = np.column_stack([np.ones(len(means)), *regressors])
    design /= np.linalg.norm(design, axis=0) + 1e-300
    return Patch(kept, means, design, weights - 1 / weights.shape[1])


def block_means(part: Windows, side: int, most_cells: int) -> tuple[BlockGrid, list[Patch]]:
    """Return the means over blocks of about this `side`, in the best observed patches.

    A block is read at no more than `most_cells` along each dim.
    """
    shape, ndim = part.values.shape[1:], part.values.ndim - 1
    sides = [min(side, size) for size in shape]
    strides = [-(-length // most_cells) for length in sides]
    cells = [length // stride for length, stride in zip(sides, strides, strict=True)]
    lengths = np.multiply(cells, strides)
    places = np.maximum(np.round(shape // lengths / BLOCKS_PER_SIDE[ndim]), 1).astype(int)
    counts = np.minimum(shape // lengths // places, BLOCKS_PER_SIDE[ndim])
    grid = BlockGrid(tuple(counts.tolist()), tuple(cells), tuple(s * part.stride for s in strides))
    spans = [
        [slice(start, start + span, stride) for start in range(0, count * span, span)]
        for count, span, stride in zip(places, counts * lengths, strides, strict=True)
    ]
    boxes = list(itertools.product(range(len(part.values)), *spans))
    # Golden-ratio steps spread over the patches that are about equally full.
    boxes = [boxes[k] for k in np.argsort(np.arange(len(boxes)) * (5**0.5 - 1) / 2 % 1)]
    boxes = boxes[: 4 * _MOST_PATCHES]
    boxes.sort(key=lambda box: math.floor(4 * np.isnan(part.values[box]).mean()))
    fields = [np.broadcast_to(field, part.values.shape) for field in part.fields]
    patches = (_patch([field[box] for field in fields], grid) for box in boxes[:_MOST_PATCHES])
    return grid, [patch for patch in patches if len(patch.means) > patch.design.shape[1]]


@functools.lru_cache(maxsize=16)
def longest_waves(counts: tuple[int, ...], most: int) -> Array:
    """Return up to so many cosine waves over (block, wave), the longest first."""
    numbers = np.indices(counts).reshape(len(counts), -1)
    frequencies = numbers / np.array(counts)[:, None]
    chosen = np.argsort((frequencies**2).sum(axis=0), kind="stable")[1 : most + 1]
    return np.asarray(
        np.cos(np.pi * (numbers[:, :, None] + 0.5) * frequencies[:, None, chosen]).prod(0)
    )
