"""The fill of each slice with its own model: in the tiles of a tiled fit, or else in regions."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.exceptions import NoModelError, Status
from xrlattice.core.geometry import periods_of
from xrlattice.core.types import Array, Index
from xrlattice.labelled.raster.read import Layer
from xrlattice.models.observations.frame import NOISE, VALUES, WHERE
from xrlattice.pipeline.fill.calibrate import Calibrator
from xrlattice.pipeline.fill.call import Tuning
from xrlattice.pipeline.fill.job import FillJob
from xrlattice.pipeline.fill.models import ResolvedModel
from xrlattice.pipeline.fill.overview import OVERVIEW_CELLS, Overview, OverviewSolution, from_cuts
from xrlattice.pipeline.fill.predictor import Constant
from xrlattice.pipeline.fill.single_predictor import SinglePredictor
from xrlattice.pipeline.fill.tasks import Arrays, Cells, Denoise
from xrlattice.pipeline.fit import misfit
from xrlattice.single.fitting import pooled
from xrlattice.single.kriging.noisy import kriging_of
from xrlattice.single.kriging.solver import MISFIT, Accuracy
from xrlattice.tiling import dask_graphs, spans
from xrlattice.tiling.run import Layers, run_job
from xrlattice.tiling.spans import Span
from xrlattice.tiling.subsample import window_shape
from xrlattice.tiling.tiles import Tile

# Kriging a region of this size takes about half a gigabyte.
REGION_CELLS = 2**20
# A lazy raster up to this size is one tile: hardly more than a region with its halo.
MAX_SOLVE_CELLS = 1_500_000
# By number of dims, this keeps a fill within 0.05 standard errors of that of the whole raster.
_HALO = {1: 4096, 2: 96, 3: 16}
# A tile's window is cut from the raster anyway, so its edges are not worth a wide margin of gaps.
_TILED_LEEWAY = 8.0
# Windows start on this lattice, so that they order their cells as the whole raster does.
_ALIGNMENT = {1: 32, 2: 16, 3: 4}


def region_edges(shape: Sequence[int], lazy: bool, tuning: Tuning) -> tuple[tuple[int, ...], ...]:
    whole = not lazy or (math.prod(shape) <= MAX_SOLVE_CELLS and not tuning.region_cells)
    sides = shape if whole else window_shape(shape, tuning.region_cells or REGION_CELLS)
    return tuple(map(spans.edges, shape, sides))


@dataclasses.dataclass(frozen=True)
class SingleFill(FillJob):
    """A job that fills each slice by itself. If it is `tiled`, each tile has its own model."""

    tiled: bool

    @property
    def unit(self) -> str:
        return "tile" if self.tiled else super().unit

    @property
    def halo(self) -> int:
        """The number of cells that the model sees beyond a tile and its blend.

        A tile's own model is a guess beyond its edge anyway, so it has a third of the usual halo.
        """
        return (self.settings.tuning.halo or _HALO[len(self.edges)]) // (3 if self.tiled else 1)

    @property
    def blend(self) -> int:
        """The number of cells on each side of an edge over which tiles fade into each other.

        It is 0 except for tiles' models and random draws, as only those differ enough between
        windows to show a seam.
        """
        return self.halo // 3 if self.task.fills and (self.tiled or self.task.random) else 0

    def window(self, axis: int, support: Span, margin: int) -> Span:
        (start, stop), step = super().window(axis, support, margin), _ALIGNMENT[len(self.edges)]
        if self.frame.steps[axis] < 0:
            return start, stop + (self.frame.shape[axis] - stop) % step
        return start - start % step, stop

    @property
    def _accuracy(self) -> Accuracy:
        tolerance = self.settings.tolerance or 0.0
        most = min(MISFIT, tolerance / 10 or 1)
        accuracy = Accuracy(tolerance, misfit=most, gap_solver=self.settings.tuning.gap_solver)
        return accuracy._replace(leeway=_TILED_LEEWAY) if self.tiled else accuracy

    def contexts(self, resolved: ResolvedModel, masks: Mapping[str, Layer]) -> list[Any]:
        """Return what the windows of each slice share, as tasks if the raster is lazy."""
        raster, layers, tuning = resolved.stack.raster, resolved.stack.layers, self.settings.tuning
        indices, call = list(raster.indices()), dask_graphs.caller(raster.lazy)
        models = [resolved.models(index) for index in indices]
        layers |= resolved.stack.noise_layers
        if self.regions.count == 1:
            solutions = [call(OverviewSolution, model) for model in models]
        else:
            models = list(map(dask_graphs.as_task, models)) if raster.lazy else models
            cells = tuning.overview_cells or OVERVIEW_CELLS
            overview = Overview(
                self.frame,
                self.task,
                self.regions,
                self.edges,
                self.halo / 2,
                cells,
                self.tiled,
                NOISE in layers,
            )
            coarse = run_job(overview, layers, lazy=raster.lazy, contexts=models, lead=tuning.lead)
            solutions = [
                call(overview.context, index, model, *(array[index] for array in coarse.values()))
                for index, model in zip(indices, models, strict=True)
            ]
        if not self.settings.adaptive:
            return solutions
        layers |= {WHERE: masks[WHERE]} if WHERE in masks else {}
        decoders = {name: layer.decode_quietly for name, layer in layers.items()}
        brief = raster.n_slices >= pooled.MIN_UNITS
        calibrator = Calibrator(self.frame, self.edges, self._accuracy, decoders, brief)
        add = functools.partial(call, calibrator.at_once if raster.lazy else calibrator.on_demand)
        return [
            add(context, *calibrator.stored(layers, index, lazy=raster.lazy))
            for index, context in zip(indices, solutions, strict=True)
        ]

    def distances(self, tile: Tile, observed: Array, context: OverviewSolution) -> Array:
        distance = super().distances(tile, observed, context)
        if (self.settings.max_distance or 0) <= self.halo:
            return distance
        coarse = context.distances(self.frame.oriented(self.stored_cells(tile)))
        return np.where(distance > self.halo, np.minimum(distance, coarse), distance)

    def solve_cells(
        self, index: Index, tile: Tile, cells: Cells, layers: Layers, context: OverviewSolution
    ) -> Arrays:
        frame, shape, wanted = self.frame, cells.values.shape, self.task.wanted(cells)
        if isinstance(context.models, Status):
            return self.task.solve(Constant(self._constant(cells, context), shape), cells)
        (model, origin), stored = context.models.at(tile.place), self.stored_cells(tile)
        part = frame.window({**layers, VALUES: frame.flip(cells.values)}, stored, origin)
        accuracy = self._accuracy._replace(wanted=wanted)
        denoises = self.settings.denoise and not self.settings.as_observed
        denoises &= part.noise is not None or not isinstance(self.task, Denoise)
        system = kriging_of(
            cells.values, part.regressors, model, periods_of(shape, self.torus), accuracy,
            part.noise, denoises=denoises,
        )  # fmt: skip
        system.require_covariates(wanted)
        if context.models.tiled and self.task.fills:
            system = system.leaning_on(context.models.at(context.models.typical)[0].spectrum)
        if self.settings.has_fit and system.noise is None:
            misfit.warn_of_single(system, whole=self.regions.count == 1)
        positions, unwrapped = frame.oriented(stored), frame.oriented(spans.cells_of(tile.window))
        rims = list(map(from_cuts, unwrapped, frame.shape, self.wraps))
        anchors = context.anchors(positions, rims, system.observed)
        key = (*index, *tile.place)
        predictor = SinglePredictor(
            system, key, positions, anchors, context.calibration, frame.left_out(layers)
        )
        return self.task.solve(predictor, cells)

    def _constant(self, cells: Cells, context: OverviewSolution) -> float:
        """Return the one value of a slice that has no model because it is constant.

        Raise `NoModelError` if it lacks a model for another reason, or the task does not fill.
        """
        assert isinstance(context.models, Status)
        if context.models == Status.constant and self.task.fills:
            values = np.append(cells.values[cells.observed], context.extremes)
            if values.size and values.min() == values.max():
                return float(values[0])
        raise NoModelError(
            f"The fit has no model there: its status is {context.models.name!r}. Pass a Model, or "
            "the fit of another slice.",
            context.models,
        )
