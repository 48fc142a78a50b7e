"""Reduce the data to its neighbour patterns, which is all that Vecchia's likelihood reads."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.caching import cached_property
from xrlattice.core.linalg import fewest_rows
from xrlattice.core.threads import spans, thread_map
from xrlattice.core.types import Array
from xrlattice.models.observations.windows import Windows
from xrlattice.single.vecchia.ordering import Geometry, Subgrid, subgrids_of

# This is the usual choice. The cost grows with its cube, and the efficiency hardly at all beyond.
NEIGHBOURS = 30
# If the commonest patterns hold fewer cells than both of these, more are kept, up to the second.
_MIN_SHARE, _MIN_CELLS = 0.4, 48_000
# Up to this many cells all are used, however their gaps lie.
_SMALL_RASTER = 12_000
# The cost of a likelihood is that of its patterns, so this bounds the time of a fit.
_PATTERN_RANGE = (1_500, 8_000)
# Within that range, a larger raster earns more patterns.
_CELLS_PER_PATTERN = 100
# Each sample halves the noise of the one before, so a few steps on it suffice.
_FIRST_SAMPLE, _GROWTH = 100, 4
# So many rows are gathered at a time, which then stay in the cache.
_BLOCK = 2048


@dataclasses.dataclass(frozen=True)
class Patterns:
    """Neighbour patterns, each with rows that have the cross-products of all its cells' data."""

    geometry: Geometry
    strides: Array
    counts: Array
    row_counts: Array
    rows: Array
    weights: Array

    @property
    def sizes(self) -> Array:
        return self.geometry.sizes

    @cached_property
    def starts(self) -> Array:
        return np.append(0, np.cumsum(self.row_counts))

    @property
    def inflation(self) -> float:
        """The factor by which a deviance is noisier for being estimated from a sample."""
        return float(self.counts @ self.weights / self.counts.sum())

    def weighted(self, weights: Array) -> Patterns:
        """Return the patterns whose weight is not zero, each counted that many times."""
        keep, on_rows = weights > 0, np.repeat(weights, self.row_counts)
        rows = self.rows.compress(on_rows > 0, axis=0)
        rows *= np.sqrt(on_rows[on_rows > 0])[:, None, None]
        return Patterns(
            self.geometry.of_patterns(keep),
            self.strides[keep],
            (self.counts * weights)[keep],
            self.row_counts[keep],
            rows,
            (self.weights * weights)[keep],
        )

    @cached_property
    def _samples(self) -> dict[int, Patterns]:
        return {}

    def sample_sizes(self) -> list[int]:
        """Return growing sizes of sample, up to the largest that is much cheaper than the whole."""
        sizes = [_FIRST_SAMPLE]
        while 2.5 * _GROWTH * sizes[-1] <= len(self.counts):
            sizes.append(_GROWTH * sizes[-1])
        return sizes

    def sample(self, size: int) -> Patterns:
        """Return about `size` patterns, weighted to stand for all.

        Every subgrid gets a like share.
        """
        if len(self.counts) <= 1.2 * size:
            return self
        if size not in self._samples:
            self._samples[size] = self._draw(size)
        return self._samples[size]

    def _draw(self, size: int) -> Patterns:
        _, subgrid = np.unique(self.strides, return_inverse=True)
        importance = self.counts / np.bincount(subgrid, self.counts)[subgrid] ** 0.8
        chance = importance * size / importance.sum()
        for _ in range(8):
            chance = np.minimum(chance * size / chance.sum(), 1)
        chance[self.sizes == 0] = 1
        taken = np.diff(np.floor(np.append(0, np.cumsum(chance)) + 0.5)) > 0
        return self.weighted(taken / chance)

    def for_contrasts(self) -> Patterns:
        """Return the patterns for a likelihood of contrasts.

        Of the cells that have no neighbours just one is kept, to carry the constant.
        """
        weights, alone = (self.sizes > 0).astype(float), np.flatnonzero(self.sizes == 0)
        first = alone[np.argmax(self.strides[alone])]
        weights[first] = 1 / self.counts[first]
        return self.weighted(weights)


def _choose(subgrids: list[Subgrid]) -> list[Array]:
    """Choose the patterns to keep: the commonest of each subgrid, equally many from each.

    Only the mask decides, so that the deviances of all families compare.
    """
    counts = [subgrid.counts for subgrid in subgrids]
    orders = [np.lexsort((subgrid.keys, -c)) for subgrid, c in zip(subgrids, counts, strict=True)]
    depth = max(map(len, orders))
    cells, patterns = np.zeros(depth), np.zeros(depth)
    for count, order in zip(counts, orders, strict=True):
        cells[: len(order)] += count[order]
        patterns[: len(order)] += 1
    budget = np.clip(cells.sum() / _CELLS_PER_PATTERN, *_PATTERN_RANGE)
    covered = np.cumsum(cells)
    last = min(np.searchsorted(np.cumsum(patterns), budget), depth - 1)
    if covered[last] < min(max(_MIN_SHARE * covered[-1], _SMALL_RASTER), _MIN_CELLS):
        last = np.searchsorted(covered, _MIN_CELLS)
    return [order[: last + 1] for order in orders]


def _summarise(subgrid: Subgrid, part: Windows, kept: Array) -> tuple[list[Array], list[Array]]:
    """Return the offsets, sizes, strides, counts and row counts of the `kept` patterns.

    A second list has their rows, in pieces.
    """
    loops, (chosen, sizes) = compiled.vecchia_search, subgrid.neighbours(kept)
    steps, counts = np.append(subgrid.steps, 0).take(chosen), subgrid.counts[kept]
    fields = np.array([subgrid.pad(field[subgrid.view]).ravel() for field in part.fields])
    starts = np.append(0, np.cumsum(counts))
    cells = loops.by_pattern(subgrid.cells, subgrid.labels, kept, starts, len(subgrid.counts))

    def compress(p: int) -> Array:
        blocks = (
            loops.gather(fields, cells, starts[p] + span, steps[p : p + 1], sizes[p : p + 1])
            for span in np.array(spans(counts[p], _BLOCK))
        )
        return fewest_rows(np.add.reduce([rows.T @ rows for rows in blocks]))

    # Patterns stand commonest first, so those worth compressing lead.
    common = int(np.count_nonzero(counts > 3 * len(fields) * steps.shape[1]))
    roots = thread_map(compress, range(common))
    rest = loops.gather(fields, cells, starts[common:], steps[common:], sizes[common:])
    row_counts = np.concatenate([np.array(list(map(len, roots)), int), counts[common:]])
    offsets = np.vstack([subgrid.offsets, [0] * len(part.wraps)]).astype(np.int32).take(chosen, 0)
    strides = np.full(len(kept), subgrid.stride * part.stride)
    return [offsets, sizes, strides, counts.astype(float), row_counts], [*roots, rest]


def find_patterns(parts: Sequence[Windows], *, constant: bool) -> Patterns:
    """Reduce the data to patterns. The columns are the data, the constant, the other regressors."""
    subgrid_parts = [
        (subgrid, part)
        for part in parts
        for subgrid in subgrids_of(
            np.isfinite(part.values), part.wraps, NEIGHBOURS, below=part.below
        )
        if len(subgrid.cells)
    ]
    kept = _choose([subgrid for subgrid, _ in subgrid_parts])
    columns, pieces = zip(
        *(_summarise(*p, keep) for p, keep in zip(subgrid_parts, kept, strict=True)), strict=True
    )
    offsets, sizes, strides, counts, row_counts = map(np.concatenate, zip(*columns, strict=True))
    of_rows, start = np.repeat(sizes, row_counts), 0
    rows = np.zeros((len(of_rows), len(parts[0].fields) + constant, NEIGHBOURS + 1))
    for flat in itertools.chain(*pieces):
        compiled.vecchia_search.into_columns(flat, of_rows[start:], constant, rows[start:])
        start += len(flat)
    return Patterns(
        Geometry.of(offsets, sizes, strides), strides, counts, row_counts, rows, np.ones(len(sizes))
    )
