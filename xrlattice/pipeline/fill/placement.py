"""Where a task's outputs lie: on the raster's grid, on blocks, or along a dim of zones."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.labelled.inputs.zones import Zones
from xrlattice.models.observations.frame import Frame
from xrlattice.tiling import spans
from xrlattice.tiling.run import Layers
from xrlattice.tiling.spans import Span
from xrlattice.tiling.tiles import Extent, Tile, Tiling


class Place(NamedTuple):
    """How the outputs of one window reach their place in the result.

    `cover` is the sparse (zone, cell) matrix of the window's oriented cells, or None on the
    raster's grid. `put` moves an output on to the tile's support.
    """

    cover: Any
    put: Callable[[Array], Array]


class Placement(ABC):
    added_shape: tuple[int, ...] = ()
    """The sizes of the dims that the placement adds to each output at one cell."""

    @abstractmethod
    def tiling(self, regions: Tiling) -> Tiling:
        """Return a tiling with the same windows, and supports on the grid of the outputs."""

    @abstractmethod
    def place(self, frame: Frame, tile: Tile, layers: Layers, layer_dims: int) -> Place: ...

    def chunks(self, tiling: Tiling, of_data: Any) -> Any:
        """Return the chunks of a lazy result along the tiling's dims: one for each task."""
        stops = [[0, *(extent.core[1] for extent in axis)] for axis in tiling.groups]
        return tuple(tuple(np.diff(np.unique(axis_stops)).tolist()) for axis_stops in stops)

    def finalise(self, blended: Any, task_ndim: int, ndim: int) -> Any:
        return blended


@dataclasses.dataclass(frozen=True)
class OnGrid(Placement):
    def tiling(self, regions: Tiling) -> Tiling:
        return regions

    def chunks(self, tiling: Tiling, of_data: Any) -> Any:
        return of_data[-tiling.ndim :]

    def place(self, frame: Frame, tile: Tile, layers: Layers, layer_dims: int) -> Place:
        support: Any = (..., *spans.box(tile.support, tile.window))
        return Place(None, lambda output: frame.flip(output)[support])


def _cover(frame: Frame, tile: Tile, count: int, zones: Array, cells: Any, fractions: Array) -> Any:
    shape = spans.lengths(tile.window)
    oriented = frame.flip(np.arange(math.prod(shape)).reshape(shape)).ravel()
    return scipy.sparse.csr_array((fractions, (zones, oriented[cells])), (count, len(oriented)))


@dataclasses.dataclass(frozen=True)
class OnBlocks(Placement):
    """Places outputs on blocks of these `sides`.

    The blocks start at the first stored cell of a grid of this `shape`.
    """

    sides: tuple[int, ...]
    shape: tuple[int, ...]

    def _blocks(self, axis: int, cells: Any) -> Any:
        """Return the number of the block that holds each of these cells along an axis.

        Past the ends of a dim that wraps, the numbers run on as those of the cells do.
        """
        turns, cells = divmod(cells, self.shape[axis])
        return cells // self.sides[axis] + turns * -(-self.shape[axis] // self.sides[axis])

    def _spans(self, cells: Sequence[Span]) -> list[Span]:
        return [self._span(axis, span) for axis, span in enumerate(cells)]

    def _span(self, axis: int, cells: Span) -> Span:
        return self._blocks(axis, cells[0]), self._blocks(axis, cells[1] - 1) + 1

    def tiling(self, regions: Tiling) -> Tiling:
        extents = [
            [Extent(e.window, self._span(axis, e.support), self._span(axis, e.core)) for e in tiles]
            for axis, tiles in enumerate(regions.extents)
        ]
        periods = tuple(n and self._blocks(axis, n) for axis, n in enumerate(regions.periods))
        return dataclasses.replace(regions, extents=extents, output_periods=periods)

    def place(self, frame: Frame, tile: Tile, layers: Layers, layer_dims: int) -> Place:
        window = self._spans(tile.window)
        axes = enumerate(zip(spans.cells_of(tile.window), window, strict=True))
        numbers = [self._blocks(axis, cells) - first for axis, (cells, (first, _)) in axes]
        shape = spans.lengths(window)
        blocks = np.ravel_multi_index(np.ix_(*numbers), shape).ravel()
        cover = _cover(frame, tile, math.prod(shape), blocks, ..., np.ones(len(blocks)))
        support: Any = (..., *spans.box(self._spans(tile.support), window))
        return Place(cover, lambda sums: sums.reshape(*sums.shape[:-1], *shape)[support])


@dataclasses.dataclass(frozen=True)
class OnZones(Placement):
    """Places outputs along a dim of zones.

    Each group of tiles gives its part of every zone as one cell, and those are then summed.
    """

    zones: Zones

    @property
    def added_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.zones.count,)

    def tiling(self, regions: Tiling) -> Tiling:
        axes = zip(regions.extents, regions.members, strict=True)
        extents = [
            [Extent(tiles[i].window, (k, k + 1), (k, k + 1)) for k, r in enumerate(runs) for i in r]
            for tiles, runs in axes
        ]
        return dataclasses.replace(regions, extents=extents, output_periods=(None,) * regions.ndim)

    def place(self, frame: Frame, tile: Tile, layers: Layers, layer_dims: int) -> Place:
        zones, cells, fractions = self.zones.in_window(tile.window, layers)
        met, zones = np.unique(zones, return_inverse=True)

        def put(sums: Array) -> Array:
            out = np.zeros((*sums.shape[:-1], self.zones.count))
            out[..., met] = sums
            return np.moveaxis(out, -1, -1 - layer_dims)[..., *[None] * len(tile.window)]

        return Place(_cover(frame, tile, len(met), zones, cells, fractions), put)

    def finalise(self, blended: Any, task_ndim: int, ndim: int) -> Any:
        """Sum the parts of each zone, into an array over (*the task's dims, *stack, zone)."""
        return np.moveaxis(blended.sum(axis=tuple(range(-ndim, 0))), task_ndim, -1)
