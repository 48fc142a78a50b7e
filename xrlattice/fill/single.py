"""Run a kriging task over a raster in tiles, each seen through a window with a halo.

The tiles are those of a tiled fit, or else fixed regions. They never follow the chunks of the
input, so results do not depend on those. All cells are in stored order.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import DataError, NoModelError, Status
from xrlattice.core.geometry import distance_to_data, periods_of
from xrlattice.core.types import Array, Index
from xrlattice.fill.overview import Overview, OverviewSolution, from_cuts
from xrlattice.fill.tasks import Cells, Request, Task
from xrlattice.fill.totals import BY_ZONE, cover_of
from xrlattice.kriging.solver import MISFIT, Accuracy, Kriging
from xrlattice.observations.areas import CellAreas
from xrlattice.observations.frame import COVER, UNSCREENED, VALUES, WEIGHTS, ZONES, Frame, fillable
from xrlattice.tiling import spans
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.spans import Span
from xrlattice.tiling.subsample import window_shape
from xrlattice.tiling.tiles import Extent, Tile, Tiling

# Kriging a region of this size takes about half a gigabyte.
REGION_CELLS = 2**20
# A lazy raster up to this size is one tile: hardly more than a region with its halo.
MAX_SOLVE_CELLS = 1_500_000
# By number of dims: enough to keep a fill within 0.05 standard errors of that of the whole raster.
HALO = {1: 4096, 2: 96, 3: 16}
# Windows start on this lattice, so that they order their cells as the whole raster does.
_ALIGNMENT = {1: 32, 2: 16, 3: 4}


def region_bounds(shape: Sequence[int], *, whole: bool) -> tuple[tuple[int, ...], ...]:
    whole = whole or math.prod(shape) <= MAX_SOLVE_CELLS
    return tuple(map(spans.edges, shape, shape if whole else window_shape(shape, REGION_CELLS)))


@dataclasses.dataclass(frozen=True)
class TiledFill(WindowJob):
    """A task with the bounds of its tiles along each dim. If `tiled`, each has its own model."""

    title: str
    frame: Frame
    task: Task
    bounds: tuple[tuple[int, ...], ...]
    tiled: bool = False
    max_distance: float | None = None
    tolerance: float = 0.0
    areas: CellAreas | None = None
    repair: bool = False
    outcome = "which are left NaN"

    @property
    def unit(self) -> str:
        return "tile" if self.tiled else "region" if self.tiling.count > 1 else "slice"

    @property
    def narrow(self) -> bool:
        """Whether the outputs fit the data's dtype."""
        return self.task.narrow

    @property
    def _halo(self) -> int:
        """A tile's own model is a guess beyond its edge anyway, so its halo is half a region's."""
        return HALO[len(self.bounds)] // (2 if self.tiled else 1)

    @property
    def _most_blend(self) -> int:
        """Only tiles' models, and random draws, differ enough between windows to show a seam."""
        return self._halo // 3 if self.task.fills and (self.tiled or self.task.random) else 0

    @cached_property
    def _blends(self) -> list[int]:
        return [
            min(self._most_blend, int(np.diff(bounds).max()) // 2) if len(bounds) > 2 else 0
            for bounds in self.bounds
        ]

    @cached_property
    def _wraps(self) -> list[bool]:
        """Along which dims windows reach round the ends. A single tile is a torus by itself."""
        return [
            torus and len(bounds) > 2
            for torus, bounds in zip(self.frame.spec.torus, self.bounds, strict=True)
        ]

    def _extent(self, axis: int, core: Span) -> Extent:
        size, blend, step = self.frame.shape[axis], self._blends[axis], _ALIGNMENT[len(self.bounds)]
        support, (start, stop) = (
            spans.widened(core, margin, size, self._wraps[axis])
            for margin in (blend, blend + self._halo)
        )
        if self.frame.steps[axis] < 0:
            return Extent((start, stop + (size - stop) % step), support, core)
        return Extent((start - start % step, stop), support, core)

    @cached_property
    def tiling(self) -> Tiling:  # type: ignore[override]
        return self._regions

    @cached_property
    def _regions(self) -> Tiling:
        return Tiling(
            [[self._extent(k, c) for c in spans.spans_of(b)] for k, b in enumerate(self.bounds)],
            [int(np.diff(bounds).max()) for bounds in self.bounds],
            periods_of(self.frame.shape, self._wraps),
        )

    @property
    def overview(self) -> Overview:
        regions = [[extent.core for extent in axis] for axis in self.tiling.groups]
        return Overview(self.frame, self.task, regions, self.bounds, self._halo / 2)

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return self.task.outputs

    @property
    def _torus(self) -> list[bool]:
        """Along which dims a window is a torus by itself."""
        return [t and not w for t, w in zip(self.frame.spec.torus, self._wraps, strict=True)]

    def _indices(self, tile: Tile) -> list[Array]:
        """Along each dim, the stored cells of the window."""
        return [a % n for a, n in zip(spans.cells_of(tile.window), self.frame.shape, strict=True)]

    def _shares(self, tile: Tile, blends: Sequence[int]) -> Array:
        """The tile's share of each oriented cell of its window."""
        if self.tiling.count == 1:
            return np.ones(())
        cells = self.frame.oriented(spans.cells_of(tile.window))
        ramps = map(spans.ramp, cells, tile.core, blends, self.frame.shape, self._wraps)
        return functools.reduce(np.multiply.outer, ramps)

    def _distances(self, tile: Tile, observed: Array, context: Any) -> Array:
        """To the nearest observed cell, as far as `max_distance` needs them."""
        assert self.max_distance is not None
        distance = distance_to_data(observed, self._torus, self.max_distance)
        if self.max_distance <= self._halo:
            return distance
        coarse = context.distances(self.frame.oriented(self._indices(tile)))
        return np.where(distance > self._halo, np.minimum(distance, coarse), distance)

    def _trusted(self, values: Array, context: Any) -> Array:
        return values

    def _cells(self, tile: Tile, layers: Layers, context: Any) -> Cells:
        flip = self.frame.flip
        data = np.ascontiguousarray(flip(layers.get(UNSCREENED, layers[VALUES])))
        values = self._trusted(
            self.frame.spec.transform.forward(np.ascontiguousarray(flip(layers[VALUES]))), context
        )
        wanted = np.isnan(values if self.repair else data)
        gaps = np.ascontiguousarray(flip(fillable(layers, flip(wanted))))
        if self.max_distance is not None and gaps.any():
            gaps &= self._distances(tile, ~np.isnan(data), context) <= self.max_distance
        if self.repair:  # a total counts no distrusted cell, even where it may not be filled
            data = np.where(wanted if self.task.summed else gaps, np.nan, data)
        if COVER in layers:  # gaps outside the zones need no fill
            cover: Any = layers[COVER]
            gaps &= (
                np.bincount(cover.indices, minlength=cover.shape[1]).reshape(
                    gaps.shape[-len(self.bounds) :]
                )
                > 0
            )
        own, share = (self._shares(tile, b) for b in ([0] * len(self.bounds), self._blends))
        return Cells(data, values, gaps, own > 0, share, self._weights(tile, layers))

    def _weights(self, tile: Tile, layers: Layers) -> Array | float:
        """Of the oriented cells of the window. A missing weight is none."""
        if self.areas is not None:
            return self.areas.at(self.frame.oriented(self._indices(tile)))
        if WEIGHTS not in layers:
            return 1.0
        weights = self.frame.flip(layers[WEIGHTS]).reshape(spans.lengths(tile.window))
        if (weights < 0).any():
            raise ValueError(
                f"weights= has values down to {np.nanmin(weights):g}, and none may be negative. "
                "Mask them, or declare them as nodata."
            )
        return np.nan_to_num(weights)

    def weights_on_support(self, tile: Tile, layers: Layers) -> Array | None:
        tile = self._on_lattice(tile)
        weights = self._weights(tile, layers)
        if isinstance(weights, float):
            return None
        return self.frame.flip(weights)[spans.box(tile.support, tile.window)]

    def _on_lattice(self, tile: Tile) -> Tile:
        """Without the dims of layers that are modelled together."""
        return Tile._make(part[-len(self.bounds) :] for part in tile)

    def _cover(self, tile: Tile, layers: Layers) -> Any:
        if ZONES not in layers:
            return layers.get(COVER)
        return cover_of(self.frame.flip(layers[ZONES]).reshape(spans.lengths(tile.window)))

    def solve(self, index: Index, tile: Tile, layers: Layers, context: Any) -> Layers:
        frame, task = self.frame, self.task
        cells = self._cells(tile, layers, context)
        targets, share = task.targets(cells), cells.share
        if not (targets & (share > 0)).any():
            return self._on_support(tile, cells, {})
        if isinstance(context.models, Status):
            constant = self._constant(cells, context)
            solved = dict.fromkeys(task.solved, np.zeros(())) | {"prediction": share * constant}
            return self._on_support(tile, cells, solved)
        model, origin = context.models.at(tile.place)
        stored = self._indices(tile)
        part = frame.window({**layers, VALUES: frame.flip(cells.values)}, stored, origin)
        periods = periods_of(cells.values.shape, self._torus)
        accuracy = Accuracy(
            self.tolerance, targets & (share > 0), min(MISFIT, self.tolerance / 10 or 1)
        )
        system = Kriging(cells.values, part.regressors, model, periods, accuracy)
        system.require_covariates(targets & (share > 0))
        positions, unwrapped = (
            frame.oriented(stored),
            frame.oriented(spans.cells_of(tile.window)),
        )
        rims = list(map(from_cuts, unwrapped, frame.shape, self._wraps))
        anchors = context.anchors(positions, rims, system.observed)
        cover, key = self._cover(tile, layers), (*index, *tile.place)
        job = Request(
            targets, share, key, positions, cover, cells.weights, anchors, context.log_factors
        )
        return self._on_support(tile, cells, task.solve(system, job))

    def _constant(self, cells: Cells, context: OverviewSolution) -> float:
        """The one value of a slice that has no model because it is constant."""
        assert isinstance(context.models, Status)
        if context.models == Status.constant and self.task.fills:
            found = np.append(cells.values[cells.observed], context.extremes)
            if found.size and found.min() == found.max():
                return float(found[0])
        raise NoModelError(
            f"The fit has no model there: its status is {context.models.name!r}. Pass a Model, or "
            "the fit of another slice.",
            context.models,
        )

    def unsolved(self, tile: Tile, layers: Layers, context: Any, error: DataError) -> Layers:
        tile = self._on_lattice(tile)
        return self._on_support(tile, self._cells(tile, layers, context), {})

    def _on_support(self, tile: Tile, cells: Cells, solved: Layers) -> Layers:
        """The task's outputs in stored order. What was not solved is NaN."""
        targets, by_zone = (
            self.task.targets(cells),
            {k: solved[k] for k in solved.keys() & {BY_ZONE}},
        )
        solved = {k: np.where(targets, solved.get(k, np.nan), np.nan) for k in self.task.solved}
        support: Any = (..., *spans.box(tile.support, tile.window))
        return by_zone | {
            name: self.frame.flip(output)[support]
            for name, output in self.task.with_data(solved, cells).items()
        }

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        return self.task.finalise(blended)
