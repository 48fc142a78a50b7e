"""Order the cells from coarse to fine, and find the nearest earlier ones of each.

A subgrid holds every `stride`-th cell along each dim. Its own cells are those that the next
coarser subgrid lacks. Cells whose neighbours lie alike share a pattern.

Guinness (2018, doi:10.1080/00401706.2018.1437476) showed that orderings which spread the first
cells out, such as the maximum-minimum distance one, sharpen Vecchia's approximation. Halving the
stride is the form of that which suits a grid.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.caching import cached_property
from xrlattice.core.geometry import element_strides, nearest_offsets, offset_bounds
from xrlattice.core.threads import spans, thread_map
from xrlattice.core.types import Array
from xrlattice.models.covariance.lag_table import LagTable

_NEVER = np.iinfo(np.int32).max
# So few cells are all each other's neighbours, so halving again gains nothing.
_COARSEST_CELLS = 24
# The search reaches this many times as many cells as it needs, to get past gaps and later cells.
_OFFSETS_PER_NEIGHBOUR = 24
# Offsets are numbered in 16 bits.
_MAX_OFFSETS = 60_000


@functools.cache
def _codes() -> Array:
    """Return a random 64-bit code for each offset. The sum of its codes identifies a pattern."""
    return np.random.PCG64(0).random_raw(_MAX_OFFSETS)


def number_distinct(keys: Array) -> tuple[Array, Array]:
    """Return a label for each key, which equal keys share, and the first place of each label."""
    slots = np.full(1 << (2 * len(keys)).bit_length(), -1, np.int32)
    labels, first = np.empty((2, len(keys)), np.int32)
    count = compiled.vecchia_search.number_distinct(keys, slots, labels, first)
    return labels, first[:count].copy()


class Subgrid:
    """The cells of one subgrid with their patterns. Arrays have a first axis of separate windows.

    Attributes
    ----------
    own : the mask, on the subgrid, of its own observed cells
    cells : flat positions of the subgrid's own observed cells in a `padded` array
    labels : the pattern of each cell
    first : for each pattern, the index in `cells` of one cell that has it
    """

    def __init__(
        self, observed: Array, wraps: Sequence[bool], stride: int, *, coarsest: bool, most: int
    ) -> None:
        self.stride, self.most = stride, most
        self.view = (slice(None), *[slice(None, None, stride)] * len(wraps))
        self._wraps = [
            w and n % stride == 0 for w, n in zip(wraps, observed.shape[1:], strict=True)
        ]
        observed = observed[self.view]
        shape = observed.shape[1:]
        sparseness = observed.size / max(int(np.count_nonzero(observed)), 1)
        count = min(_OFFSETS_PER_NEIGHBOUR * most * max(round(sparseness / 2), 1), _MAX_OFFSETS)
        self.offsets = nearest_offsets(offset_bounds(shape, self._wraps), count)
        self._margins = np.abs(self.offsets).max(axis=0, initial=0)

        # Cells of the coarser subgrid come first, then the centres between them, then the rest.
        odd = sum(np.ix_(*(np.arange(n, dtype=np.int32) % 2 for n in shape)))
        phase = np.where(odd, len(shape) + 1 - odd, 0).astype(np.int32)
        rank = phase * phase.size + np.arange(phase.size, dtype=np.int32).reshape(shape)
        self._rank = self.pad(np.where(observed, rank, np.int32(_NEVER)), _NEVER)
        self.own = new_cells = observed if coarsest else observed & (phase > 0)
        self.cells = np.flatnonzero(self.pad(new_cells, wrapped=False))
        self.steps = self.offsets @ element_strides(self._rank.shape)[1:]
        self._label()

    @cached_property
    def counts(self) -> Array:
        """The number of cells that have each pattern."""
        return np.bincount(self.labels, minlength=len(self.first))

    def pad(self, array: Array, fill: float = 0, *, wrapped: bool = True) -> Array:
        """Pad an array on this subgrid's grid with the margins that `cells` and `steps` assume."""
        shape = np.add(array.shape[1:], 2 * self._margins)
        out = np.full((len(array), *shape), fill, array.dtype)
        out[:, *map(slice, self._margins, shape - self._margins)] = array
        for axis, (margin, wrap) in enumerate(zip(self._margins, self._wraps, strict=True), 1):
            if wrap and margin and wrapped:
                rows = out.swapaxes(0, axis)
                rows[:margin], rows[-margin:] = (
                    rows[-2 * margin : -margin],
                    rows[margin : 2 * margin],
                )
        return out

    def fold(self, padded: Array) -> Array:
        """Apply the transpose of `pad`: add wrapped margins back, and drop all margins."""
        for axis, (margin, wrap) in enumerate(zip(self._margins, self._wraps, strict=True), 1):
            padded = padded.swapaxes(0, axis)
            inner = padded[margin : len(padded) - margin]
            if wrap and margin:
                inner[:margin] += padded[-margin:]
                inner[-margin:] += padded[:margin]
            padded = inner.swapaxes(0, axis)
        return padded

    def _label(self) -> None:
        search, rank, count = compiled.vecchia_search, self._rank.ravel(), len(self.cells)
        keys = np.empty(count, np.uint64)

        def scan(span: tuple[int, int]) -> None:
            part = slice(*span)
            search.fingerprints(rank, self.cells[part], self.steps, _codes(), self.most, keys[part])

        thread_map(scan, spans(count, 50_000))
        self.labels, self.first = number_distinct(keys)
        self.keys = keys[self.first]

    def neighbours(self, patterns: Array) -> tuple[Array, Array]:
        """Return for each pattern the indices of its `offsets`, nearest first, and their number.

        Each row ends with at least one index past the last offset, which stands for the cell.
        """
        chosen = np.full((len(patterns), self.most + 1), len(self.offsets), np.uint16)
        sizes = np.empty(len(patterns), np.int64)
        cells = self.cells[self.first[patterns]]
        compiled.vecchia_search.list_neighbours(
            self._rank.ravel(), cells, self.steps, chosen, sizes
        )
        return chosen, sizes


def subgrids_of(
    observed: Array, wraps: Sequence[bool], most: int, *, below: int | None = None
) -> Iterator[Subgrid]:
    """Yield the subgrids from fine to coarse: all, or only those with a stride under `below`."""
    stride = 1
    while below is None or stride < below:
        cells = math.prod(-(-n // stride) for n in observed.shape[1:])
        coarsest = below is None and cells <= _COARSEST_CELLS
        yield Subgrid(observed, wraps, stride, coarsest=coarsest, most=most)
        if coarsest:
            return
        stride *= 2


@dataclasses.dataclass(frozen=True)
class Geometry:
    """Patterns in the form that the loops of `compiled.vecchia_terms` read.

    Their table has a box of lags for each stride. `lookup` picks it from the flat γ and R(0).
    """

    lag_table: LagTable
    lookup: Array
    centres: Array
    places: Array
    sizes: Array

    @classmethod
    def of(cls, offsets: Array, sizes: Array, strides: Array) -> Geometry:
        """Build the geometry from (pattern, neighbour, dim) offsets, in strides and zero-padded."""
        ndim = offsets.shape[2]
        extents = np.stack([np.ptp(offsets[:, :, k].T.copy(), axis=0) for k in range(ndim)], 1)
        boxes = {int(s): extents[strides == s].max(axis=0) for s in np.unique(strides)}
        lags = [
            np.unique(
                np.concatenate([s * np.arange(-box[k], box[k] + 1) for s, box in boxes.items()])
            )
            for k in range(ndim)
        ]
        lags[-1] = lags[-1][lags[-1] >= 0]
        table_strides = element_strides([len(axis) for axis in lags])
        places, centres = np.empty(offsets.shape[:2], np.int32), np.empty(len(sizes), np.int64)
        lookups, start = [], 0
        for stride, box in boxes.items():
            steps = [stride * np.arange(-reach, reach + 1) for reach in box]
            index = [
                np.searchsorted(a, s) * t
                for a, s, t in zip(lags, steps, table_strides, strict=True)
            ]
            lookup = np.asarray(sum(np.ix_(*index)), np.int32)
            # γ(−u) = γ(u), and the table holds only lags whose last step is not negative.
            lookup[..., : box[-1]] = np.flip(lookup)[..., : box[-1]]
            members = strides == stride
            places[members] = sum(
                offsets[members, :, k] * step
                for k, step in enumerate(element_strides(lookup.shape).tolist())
            )
            centres[members] = start + lookup.size // 2
            lookups.append(lookup.ravel())
            start += lookup.size
        return cls(
            LagTable(lags),
            np.concatenate([*lookups, [math.prod(map(len, lags))]]),
            centres,
            places,
            sizes,
        )

    @classmethod
    def spanning(cls, offsets: Array, stride: int) -> Geometry:
        """Build a geometry with one pattern: all the offsets, and then the cell itself.

        Its table serves any choice among those offsets.
        """
        padded = np.vstack([offsets, np.zeros((1, offsets.shape[1]), int)])
        return cls.of(padded[None], np.array([len(offsets)]), np.array([stride]))

    def of_patterns(self, keep: Array) -> Geometry:
        """Return the geometry of the patterns that `keep` selects, with the same table."""
        return Geometry(
            self.lag_table, self.lookup, self.centres[keep], self.places[keep], self.sizes[keep]
        )

    def part(self, span: tuple[int, int]) -> tuple[Array, Array, Array]:
        part = slice(*span)
        return self.centres[part], self.places[part], self.sizes[part]
