"""A sparse factor of the distribution of the gap cells of a torus, given the observed ones.

The gap cells are ordered from coarse to fine. Each is regressed on its nearest known cells at its
own stride, observed or earlier, and on the nearest observed ones at each finer stride. A forward
sweep through those regressions is a fill, and with noise a draw. Deep in a gap all cells of a
subgrid have the same pattern of neighbours, so few need a factorisation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.geometry import UNIT_BALL, element_strides, nearest_offsets, offset_bounds
from xrlattice.core.threads import spans, thread_map, thread_sum
from xrlattice.core.types import Array
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.single.vecchia.ordering import number_distinct
from xrlattice.single.vecchia.preconditioner import neighbours_for

# Neighbours on the stride, and on each finer one, from the finest subgrid on. Coarse cells are few,
# and their errors spread far, so they get more. The nearest observed cells alone would all lie at
# one spot on a gap's rim, which leaves errors in wide gaps 10% too large.
_NEIGHBOURS = [(24, 0), (24, 16), (32, 8), (48, 8), (48, 12), (48, 24)]
# Observed cells are sought up to so many strides away, on the finest grid and on those between.
_FINEST_REACH, _REACH = 1.6, 3.0
# At least 3 in 8 of the cells on the stride are known, so this many are passed for each one needed.
_OFFSETS_PER_NEIGHBOUR = 3
# The coarsest stride is at least the depth of the gaps over this, so that its cells see the data.
_STRIDES_TO_DATA = 3
# Each task is some milliseconds of work, which outweighs handing it to a thread.
_CELLS_PER_TASK, _PATTERNS_PER_TASK, _ZONES_PER_TASK = 40_000, 1_000, 1_000


class _Candidates(NamedTuple):
    """The offsets to search, their random codes, and the `lists` of `vecchia_gaps.search`."""

    offsets: Array
    codes: Array
    lists: Array


@functools.lru_cache(maxsize=64)
def _candidates(shape: tuple[int, ...], stride: int, least: int) -> _Candidates:
    on, off = _NEIGHBOURS[min(stride.bit_length(), len(_NEIGHBOURS)) - 1]
    on, bounds = max(on, least), offset_bounds(shape, [True] * len(shape))

    def nearest(step: int, count: float) -> Array:
        coarse = tuple((-(-low // step), high // step) for low, high in bounds)
        return step * nearest_offsets(coarse, round(count))

    groups = [nearest(stride, _OFFSETS_PER_NEIGHBOUR * on)]
    for step in (stride >> k for k in range(1, stride.bit_length())):
        radius = (_REACH if step > 1 else _FINEST_REACH) * stride / step
        at_step = nearest(step, UNIT_BALL[len(shape)] * radius ** len(shape))
        groups.append(at_step[(at_step % (2 * step)).any(axis=1)])
    offsets, edges = np.vstack(groups), np.cumsum([0, *map(len, groups)])
    lists = np.column_stack([edges[:-1], edges[1:], [on] + [off] * (len(groups) - 1)])
    return _Candidates(offsets, np.random.PCG64(0).random_raw(len(offsets)), lists)


def _ordered(gaps: Array, top: int) -> Iterator[tuple[int, tuple[Array, ...]]]:
    """Yield each stride from `top` down that has gap cells, and their indices on that subgrid."""
    for stride in (top >> k for k in range(top.bit_length())):
        subgrid_gaps = gaps[(slice(None, None, stride),) * gaps.ndim]
        odd = sum(np.ix_(*(np.arange(n).astype(np.int8) % 2 for n in subgrid_gaps.shape)))
        # Cells of the coarser subgrid come first, then the centres between them, then the rest.
        phases = [0] * (stride == top) + list(range(gaps.ndim, 0, -1))
        cells = np.concatenate([np.flatnonzero(subgrid_gaps & (odd == phase)) for phase in phases])
        if len(cells):
            yield stride, np.divmod(cells, subgrid_gaps.shape[1]) if gaps.ndim == 2 else (cells,)


class _Subgrid:
    """The gap cells of one stride with their patterns, which take up the `part` of a vector."""

    def __init__(
        self, candidates: _Candidates, stride: int, index: Sequence[Array], first: int
    ) -> None:
        self.stride, self.index, self.part = stride, index, slice(first, first + len(index[0]))
        self.candidates = candidates

    def flat(self, shape: Sequence[int]) -> Array:
        strides = self.stride * element_strides(shape)
        return functools.reduce(np.add, (i * s for i, s in zip(self.index, strides, strict=True)))

    def find_neighbours(self, rank: Array, margins: Array) -> Array:
        """Find each cell's neighbours, and return the longest step to one along each dim.

        `rank` has the place of every cell in the ordering, and is padded by the `margins`.
        """
        offsets, codes, lists = self.candidates
        loops, flat, strides = compiled.vecchia_gaps, rank.ravel(), element_strides(rank.shape)
        cells, steps = self.flat(rank.shape) + margins @ strides, offsets @ strides
        keys, width = np.empty(len(cells), np.uint64), int(lists[:, 2].sum())
        parts = [slice(*span) for span in spans(len(cells), _CELLS_PER_TASK)]

        def scan(part: slice) -> None:
            loops.search(
                flat, cells[part], steps, codes, lists, keys[part], np.empty((1, width), np.int32)
            )

        thread_map(scan, parts)
        self.labels, examples = number_distinct(keys)
        self._chosen = np.full((len(examples), width), len(offsets), np.int32)
        loops.search(flat, cells[examples], steps, codes, lists, keys, self._chosen)
        steps = np.append(steps, 0)[self._chosen]
        self.neighbours = np.empty((len(cells), width), np.int32)
        thread_map(
            lambda p: loops.link(flat, cells[p], self.labels[p], steps, self.neighbours[p]), parts
        )
        used = np.bincount(self._chosen.ravel(), minlength=len(offsets) + 1)[:-1] > 0
        return np.abs(offsets[used]).max(axis=0, initial=0)

    @property
    def sizes(self) -> Array:
        return (self._chosen < len(self.candidates.offsets)).sum(axis=1)

    def regress(self, table: Array, shape: Sequence[int]) -> None:
        """Find each pattern's weights and deviation, from γ on a grid of lags of this `shape`."""
        places = np.append(self.candidates.offsets @ element_strides(shape), 0).astype(np.int32)
        sizes = self.sizes
        order = np.argsort(sizes.astype(np.uint16), kind="stable")  # a batch has one size
        self.weights, self.deviations = np.empty(self._chosen.shape), np.empty(len(sizes))

        def solve(span: tuple[int, int]) -> None:
            batch = order[slice(*span)]
            rows = np.zeros((len(batch), self._chosen.shape[1] + 1), np.int32)
            rows[:, :-1] = places[self._chosen[batch]]
            centres, out = np.full(len(batch), math.prod(shape) // 2), np.zeros(rows.shape)
            compiled.vecchia_filter.filters(table, centres, rows, sizes[batch], out)
            at_cell = np.arange(len(batch)), sizes[batch]
            self.deviations[batch], out[at_cell] = 1 / out[at_cell], 0
            self.weights[batch] = out[:, :-1] * -self.deviations[batch, None]

        thread_map(solve, spans(len(order), _PATTERNS_PER_TASK))
        if not np.isfinite(self.deviations).all():
            raise SingularModelError

    @property
    def arrays(self) -> tuple[Array, Array, Array, int]:
        return self.neighbours, self.labels, self.weights, self.part.start


class GapFactor:
    """A sparse factor of the gap cells x of a torus of 1 or 2 dims, given the data z.

    It writes them as x = Ax + Bz + D^½ e, for noise e. No gap cell lies much more than `depth` from
    the data. Vectors have a spare 0 in front, then the gap cells in the order of `cells`, which are
    flat indices.
    """

    def __init__(self, covariance: GridCovariance, gaps: Array, depth: float) -> None:
        self._least = neighbours_for(covariance.spectrum)
        top = 2 ** max(math.ceil(math.log2(max(depth, 1) / _STRIDES_TO_DATA)), 1)
        reach = self._order(gaps, top)
        while not self._subgrids[0].sizes.all():  # the data is too sparse to lie on the stride
            top *= 2
            reach = self._order(gaps, top)
        # The plane's covariances serve the torus too: only the operator must be exact.
        gamma = covariance.near((2 * reach).tolist())
        table = np.append(gamma, covariance.variance)
        for subgrid in self._subgrids:
            subgrid.regress(table, gamma.shape)
        self.deviations = np.concatenate([[0.0], *(s.deviations[s.labels] for s in self._subgrids)])

    def _order(self, gaps: Array, top: int) -> Array:
        """Order the cells from the stride `top` down, and return the longest neighbour steps."""
        self._subgrids: list[_Subgrid] = []
        for stride, index in _ordered(gaps, top):
            first = self._subgrids[-1].part.stop if self._subgrids else 1
            self._subgrids.append(
                _Subgrid(_candidates(gaps.shape, stride, self._least), stride, index, first)
            )
        self.cells = np.concatenate([subgrid.flat(gaps.shape) for subgrid in self._subgrids])
        rank = np.arange(0, -gaps.size, -1, dtype=np.int32)
        rank[self.cells] = np.arange(1, len(self.cells) + 1, dtype=np.int32)
        margins = np.max(
            [np.abs(s.candidates.offsets).max(axis=0, initial=0) for s in self._subgrids], axis=0
        )
        rank = np.pad(rank.reshape(gaps.shape), [(m, m) for m in margins], "wrap")
        return np.max([s.find_neighbours(rank, margins) for s in self._subgrids], axis=0)

    @property
    def top(self) -> int:
        """The coarsest stride."""
        return self._subgrids[0].stride

    def _forward(self, vector: Array) -> Array:
        for subgrid in self._subgrids:
            compiled.vecchia_gaps.forward(*subgrid.arrays, vector)
        return vector

    def fill(self, field: Array) -> Array:
        """Return the vector of gap values that one sweep predicts from a field's observed cells."""
        flat, vector = field.ravel(), np.zeros(len(self.deviations))
        thread_map(
            lambda s: compiled.vecchia_gaps.from_data(*s.arrays, vector, flat), self._subgrids[::-1]
        )
        return self._forward(vector)

    def covariance_times(self, vector: Array) -> tuple[Array, float]:
        """Return the product of the covariance with a vector, and the size of the noise behind it.

        That size is the noise's root mean square on the subgrid where it is largest.
        """
        noise = vector.copy()
        for subgrid in reversed(self._subgrids):
            compiled.vecchia_gaps.backward(*subgrid.arrays, noise)
        noise *= self.deviations
        size = max(np.linalg.norm(noise[s.part]) / math.sqrt(len(s.labels)) for s in self._subgrids)
        return self._forward(noise * self.deviations), float(size)

    @cached_property
    def rough_errors(self) -> Array:
        """Standard errors that are right to within a half or so.

        They come from interpolating the variances as if those were values.
        """
        noise_variances = self.deviations**2
        return np.sqrt(np.maximum(self._forward(noise_variances.copy()), noise_variances))

    def variances(self) -> Array:
        """Return the covariance's diagonal: each cell's sum of squared weights on the noise.

        The cells of a subgrid are coloured so that those of one colour lie far apart, and hardly
        any cell feels two of them. So one sweep for each subgrid and colour finds the weights.
        Random signs keep what overlap there is from adding up.
        """
        loops, count = compiled.vecchia_gaps, len(self.deviations)
        side = round(loops.PROBES ** (1 / len(self._subgrids[0].index)))
        noise = self.deviations * (2 * np.random.default_rng(0).integers(0, 2, count, np.int8) - 1)

        def run(sources: Sequence[int]) -> Array:
            vectors, squares = np.zeros((count, loops.PROBES)), np.zeros(count)
            for k in sources:
                source, colours = self._subgrids[k], np.zeros((), np.intp)
                for axis in source.index:
                    colours = colours * side + axis % side
                vectors[: source.part.start] = 0
                for subgrid in self._subgrids[k:]:
                    entering = noise[source.part] if subgrid is source else noise[:0]
                    loops.probe(*subgrid.arrays, colours, entering, vectors, squares)
            return squares

        # There are two halves, however many threads, as each needs 128 bytes for every cell.
        return thread_sum(run, [range(start, len(self._subgrids), 2) for start in (0, 1)])

    def covariances(self, first: Any, second: Any) -> Array:
        """Return for each zone the covariance of two weighted sums of the gap cells.

        The weights `first` and `second` are CSR matrices over (zone, rank), with the same sparsity
        pattern.
        """
        errors = self.rough_errors

        def run(span: tuple[int, int]) -> Array:
            starts = first.indptr[span[0] : span[1] + 1].astype(np.int64)
            nonzeros = slice(starts[0], starts[-1])
            pairs = np.column_stack([first.data[nonzeros], second.data[nonzeros]])
            entries = starts - starts[0], first.indices[nonzeros].astype(np.int64), pairs
            totals, work = np.zeros(len(starts) - 1), np.zeros((len(errors), 3))
            for subgrid in reversed(self._subgrids):
                entries = compiled.vecchia_gaps.backward_sparse(
                    *subgrid.arrays, self.deviations, errors, entries, totals, work
                )
            return totals

        return np.concatenate(thread_map(run, spans(first.shape[0], _ZONES_PER_TASK)))
