"""A raster cut into tiles, and those grouped into tasks."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xrlattice.core.caching import cached_property
from xrlattice.core.geometry import Periods
from xrlattice.core.types import Index
from xrlattice.tiling.spans import Span, edges, spans_of, widened

# A task of this size takes seconds, which dwarfs dask's overhead, and holds well under 1 GB.
_CELLS_PER_TASK = 2**20
# Small rasters still split into this many tasks, so that several cores have work.
_MIN_TASKS = 16


class Extent(NamedTuple):
    """A tile along one dim: the `window` that is read, and the `support` that is written.

    The `core`s of the tiles divide the output among them. Their supports may overlap.
    """

    window: Span
    support: Span
    core: Span


class Tile(NamedTuple):
    """A tile or a group of them: its `place` among the others, and its `Extent` by dim."""

    place: Index
    window: tuple[Span, ...]
    support: tuple[Span, ...]
    core: tuple[Span, ...]


def _hull(extents: Sequence[Extent]) -> Extent:
    return Extent(*((a[0], b[1]) for a, b in zip(extents[0], extents[-1], strict=True)))


def _tile(extents: Sequence[Sequence[Extent]], index: Index) -> Tile:
    return Tile(
        index, *zip(*(axis[i] for axis, i in zip(extents, index, strict=True)), strict=True)
    )


def _group_sizes(counts: Sequence[int], sides: Sequence[int], most: int) -> list[int]:
    """Return how many tiles along each dim make one task."""
    sizes = [1] * len(counts)
    while True:
        k = min(
            range(len(sizes)),
            key=lambda k: sizes[k] * sides[k] if sizes[k] < counts[k] else math.inf,
        )
        grown = [2 * size if i == k else size for i, size in enumerate(sizes)]
        tasks = math.prod(-(-count // size) for count, size in zip(counts, grown, strict=True))
        if (
            sizes[k] >= counts[k]
            or tasks < _MIN_TASKS
            or math.prod(grown) * math.prod(sides) > most
        ):
            return sizes
        sizes = grown


@dataclasses.dataclass(frozen=True)
class Tiling:
    """The tiles along each of the trailing dims of an array, which are `sides` cells at most.

    Windows run past the ends of a dim that has one of the `periods`, and supports past those with
    `output_periods`. Small tiles are grouped into tasks of up to `task_cells`.
    """

    extents: Sequence[Sequence[Extent]]
    sides: Sequence[int]
    periods: Periods
    output_periods: Periods
    task_cells: int | None = None

    @classmethod
    def of_windows(
        cls, windows: Sequence[Sequence[Span]], sides: Sequence[int], sizes: Sequence[Sequence[int]]
    ) -> Tiling:
        """Make tiles whose outputs lie side by side, with these `sizes` along each dim."""
        cores = [spans_of(itertools.accumulate(axis, initial=0)) for axis in sizes]
        extents = [list(map(Extent, w, c, c)) for w, c in zip(windows, cores, strict=True)]
        return cls(extents, sides, (None,) * len(sides), (None,) * len(sides))

    @classmethod
    def of_blocks(
        cls, shape: Sequence[int], sides: Sequence[int], overlap: Sequence[int] = ()
    ) -> Tiling:
        """Make tiles from the first cell on, each of which gives one cell of the output."""
        windows = [
            [widened(span, margin, n, False) for span in spans_of(edges(n, side))]
            for n, side, margin in itertools.zip_longest(shape, sides, overlap, fillvalue=0)
        ]
        return cls.of_windows(windows, sides, [[1] * len(axis) for axis in windows])

    def across(self, *layers: int) -> Tiling:
        """Put uncut dims of so many `layers` in front, so that a tile holds them all at once."""
        whole = [[Extent(*[(0, n)] * 3)] for n in layers]
        periods, output_periods = (
            (None,) * len(layers) + lattice for lattice in (self.periods, self.output_periods)
        )
        return Tiling(
            [*whole, *self.extents],
            [*layers, *self.sides],
            periods,
            output_periods,
            self.task_cells,
        )

    @property
    def ndim(self) -> int:
        return len(self.extents)

    @property
    def count(self) -> int:
        return math.prod(map(len, self.extents))

    @cached_property
    def members(self) -> list[list[range]]:
        """Along each dim, the tiles of each task."""
        counts = [len(axis) for axis in self.extents]
        sizes = _group_sizes(counts, self.sides, self.task_cells or _CELLS_PER_TASK)
        return [
            [range(i, min(i + size, n)) for i in range(0, n, size)]
            for n, size in zip(counts, sizes, strict=True)
        ]

    @cached_property
    def groups(self) -> list[list[Extent]]:
        """Along each dim, the extent of each task."""
        return [
            [_hull(extents[run.start : run.stop]) for run in members]
            for extents, members in zip(self.extents, self.members, strict=True)
        ]

    def tile(self, place: Index) -> Tile:
        return _tile(self.extents, place)

    def group(self, index: Index) -> Tile:
        return _tile(self.groups, index)

    def tiles_of(self, group: Index) -> Iterator[Tile]:
        members = (axis[g] for axis, g in zip(self.members, group, strict=True))
        return (_tile(self.extents, index) for index in itertools.product(*members))
