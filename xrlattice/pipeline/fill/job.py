"""What a single and a joint fill share: how the raster is cut, and what is to be filled where.

The tiles never follow the chunks of the input, so results do not depend on those. Layers come in
stored order, and a task sees them oriented.
"""

from __future__ import annotations

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import DataError
from xrlattice.core.geometry import distance_to_data, periods_of
from xrlattice.core.types import Array, Index
from xrlattice.models.observations.areas import CellAreas
from xrlattice.models.observations.frame import UNSCREENED, VALUES, WEIGHTS, Frame, fillable
from xrlattice.pipeline.fill.call import Tuning
from xrlattice.pipeline.fill.placement import Placement
from xrlattice.pipeline.fill.predictor import Constant
from xrlattice.pipeline.fill.tasks import Arrays, Cells, Task
from xrlattice.tiling import spans
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.spans import Span
from xrlattice.tiling.tiles import Extent, Tile, Tiling


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked options that every window obeys."""

    max_distance: float | None
    tolerance: float | None
    adaptive: bool
    repair: bool
    tuning: Tuning
    areas: CellAreas | None = None
    periods: tuple[int, ...] | None = None
    """For each stored date, the number of the period over which its totals will be added up."""
    denoise: bool = False
    as_observed: bool = False
    """Whether denoised cells are to be compared with observed ones, which have their own noise."""
    has_fit: bool = False
    """Whether the user passed a fit, which may have been made for other data."""


@dataclasses.dataclass(frozen=True)
class FillJob(WindowJob):
    """A job that runs a task on tiles with these `edges` along each dim."""

    title: str
    frame: Frame
    task: Task
    placement: Placement
    settings: Settings
    edges: tuple[tuple[int, ...], ...]
    outcome = "which are left NaN"

    @property
    def layer_sizes(self) -> tuple[int, ...]:
        """The sizes of the stack dims that each window holds whole."""
        return ()

    @property
    @abstractmethod
    def blend(self) -> int:
        """The number of cells on each side of an edge over which tiles fade into each other."""

    @property
    @abstractmethod
    def halo(self) -> int:
        """The number of cells that the model sees beyond a tile and its blend."""

    @property
    def reach(self) -> int:
        """The number of cells read beyond the blend, to tell which to trust and to fill."""
        return self.halo

    @abstractmethod
    def solve_cells(
        self, index: Index, tile: Tile, cells: Cells, layers: Layers, context: Any
    ) -> Arrays:
        """Return the task's outputs on the window."""

    def trusted(self, tile: Tile, values: Array, context: Any) -> Array:
        return values

    def hazy(self, tile: Tile, context: Any) -> Array:
        """Return a mask of the cells that keep their values, but count only in part."""
        return np.zeros([1] * len(self.edges), bool)

    def distances(self, tile: Tile, observed: Array, context: Any) -> Array:
        """Return each cell's distance to the nearest observed cell of its layer.

        Distances need only be right as far as `max_distance`.
        """
        planes = observed.reshape(-1, *observed.shape[len(self.layer_sizes) :])
        reach = self.settings.max_distance or 0
        return np.reshape([distance_to_data(a, self.torus, reach) for a in planes], observed.shape)

    @property
    def unit(self) -> str:
        return "region" if self.tiling.count > 1 else "slice"

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return {
            name: (*shape, *self.placement.added_shape) for name, shape in self.task.outputs.items()
        }

    @property
    def in_quadrature(self) -> Collection[str]:
        return self.task.in_quadrature

    @cached_property
    def wraps(self) -> list[bool]:
        """For each dim, whether windows reach round its ends."""
        return [t and len(e) > 2 for t, e in zip(self.frame.spec.torus, self.edges, strict=True)]

    @property
    def torus(self) -> list[bool]:
        """For each dim, whether a window spans all of it and so wraps by itself."""
        return [t and len(e) <= 2 for t, e in zip(self.frame.spec.torus, self.edges, strict=True)]

    @cached_property
    def _blends(self) -> list[int]:
        return [min(self.blend, int(np.diff(e).max()) // 2) * (len(e) > 2) for e in self.edges]

    def window(self, axis: int, support: Span, margin: int) -> Span:
        return spans.widened(support, margin, self.frame.shape[axis], self.wraps[axis])

    @cached_property
    def regions(self) -> Tiling:
        def extent(axis: int, core: Span) -> Extent:
            size, wraps = self.frame.shape[axis], self.wraps[axis]
            support = spans.widened(core, self._blends[axis], size, wraps)
            return Extent(self.window(axis, support, self.reach), support, core)

        extents = [[extent(k, c) for c in spans.spans_of(e)] for k, e in enumerate(self.edges)]
        sides = [int(np.diff(edges).max()) for edges in self.edges]
        periods = periods_of(self.frame.shape, self.wraps)
        return Tiling(extents, sides, periods, periods, self.settings.tuning.region_cells)

    @cached_property
    def tiling(self) -> Tiling:  # type: ignore[override]
        return self.placement.tiling(self.regions).across(*self.layer_sizes)

    def stored_cells(self, tile: Tile) -> list[Array]:
        """Return the stored indices of the window's cells along each dim."""
        return [a % n for a, n in zip(spans.cells_of(tile.window), self.frame.shape, strict=True)]

    def _shares(self, tile: Tile, blends: Sequence[int]) -> Array:
        """Return the tile's share of each oriented cell of its window."""
        if self.regions.count == 1:
            return np.ones([1] * len(self.edges))
        cells = self.frame.oriented(spans.cells_of(tile.window))
        ramps = map(spans.ramp, cells, tile.core, blends, self.frame.shape, self.wraps)
        return functools.reduce(np.multiply.outer, ramps)

    def _weights(self, tile: Tile, layers: Layers) -> Array:
        """Return the weights of the window's oriented cells. A missing weight counts as 0."""
        if self.settings.areas is not None:
            return self.settings.areas.at(self.frame.oriented(self.stored_cells(tile)))
        if WEIGHTS not in layers:
            return np.ones(())
        weights = self.frame.flip(layers[WEIGHTS]).reshape(spans.lengths(tile.window))
        if (weights < 0).any():
            raise ValueError(
                f"weights= has values down to {np.nanmin(weights):g}, and none may be negative. "
                "Mask them, or declare them as nodata."
            )
        return np.nan_to_num(weights)

    def _sorted_cells(self, tile: Tile, layers: Layers, context: Any) -> list[Array]:
        """Return the data, its trusted values, the cells to fill, and the distrusted cells.

        All four arrays are in stored order.
        """
        flip, settings = self.frame.flip, self.settings
        data = layers.get(UNSCREENED, layers[VALUES])
        values = flip(
            self.trusted(tile, flip(self.frame.spec.transform.forward(layers[VALUES])), context)
        )
        missing = np.isnan(data)
        distrusted = (np.isnan(values) | flip(self.hazy(tile, context))) & ~missing
        gaps = fillable(layers, missing | distrusted if settings.repair else missing)
        if settings.max_distance is not None and gaps.any():
            distances = flip(self.distances(tile, flip(~missing), context))
            gaps = gaps & (distances <= settings.max_distance)
        return [
            np.where(gaps, np.nan, data) if settings.repair else data,
            values,
            gaps | ~missing if settings.denoise else gaps,
            distrusted,
        ]

    def _outputs(self, index: Index | None, place: Index, layers: Layers, context: Any) -> Layers:
        """Run the task on the tile at this `place`, and put its outputs on their support.

        With no `index`, the outputs are those of a window that has no model.
        """
        read = self.regions.tile(place[len(self.layer_sizes) :])
        window = tuple(self.window(k, span, self.halo) for k, span in enumerate(read.support))
        tile = read._replace(window=window)
        part: Any = (..., *spans.box(window, read.window))
        data, values, gaps, distrusted = (
            np.ascontiguousarray(self.frame.flip(array[part]))
            for array in self._sorted_cells(read, layers, context)
        )
        layers = {name: layer[part] for name, layer in layers.items()}
        cover, put = self.placement.place(self.frame, tile, layers, len(self.layer_sizes))
        if cover is not None:  # gaps outside the zones need no fill
            gaps = gaps & (
                np.bincount(cover.indices, None, cover.shape[1]).reshape(spans.lengths(window)) > 0
            )
        in_core, share = (self._shares(tile, b) for b in ([0] * len(window), self._blends))
        cells = Cells(
            data, values, gaps, distrusted, in_core > 0, share, self._weights(tile, layers), cover
        )
        if index is None or not self.task.wanted(cells).any():
            arrays = self.task.solve(Constant(np.nan, values.shape), cells)
        else:
            arrays = self.solve_cells(index, tile, cells, layers, context)
        return {name: put(arrays[name]) for name in self.task.outputs}

    def solve(self, index: Index, tile: Tile, layers: Layers, context: Any) -> Layers:
        return self._outputs(index, tile.place, layers, context)

    def unsolved(self, tile: Tile, layers: Layers, context: Any, error: DataError) -> Layers:
        return self._outputs(None, tile.place, layers, context)

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        shapes, ndim = self.task.outputs, len(self.edges)
        return self.task.finalise(
            {
                k: self.placement.finalise(array, len(shapes[k]), ndim)
                for k, array in blended.items()
            }
        )
