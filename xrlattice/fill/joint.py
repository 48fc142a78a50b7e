"""The fill of a stack whose layers are modelled together. Each window holds all the layers."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.exceptions import warn
from xrlattice.core.failures import IncompleteWarning
from xrlattice.core.progress import progress_bar
from xrlattice.core.types import Array, Index
from xrlattice.drivers import misfit
from xrlattice.drivers.joint_fit import Sample, screen_of
from xrlattice.fill.job import FillJob
from xrlattice.fill.joint_predictor import JointPredictor
from xrlattice.fill.overview import from_cuts
from xrlattice.fill.predictor import Constant, Predictor
from xrlattice.fill.scene import BlockMeans, Scene, SceneLearner
from xrlattice.fill.tasks import Arrays, Cells, Task
from xrlattice.inputs.joint import JointRaster
from xrlattice.joint.layout import LayerOrder
from xrlattice.joint.model import PeriodModel
from xrlattice.joint.prediction import StackKriging
from xrlattice.joint_fitting.estimate import LEAST_CELLS, Effort
from xrlattice.joint_fitting.stack import Stack
from xrlattice.kriging.solver import DEFAULT_TOLERANCE
from xrlattice.scenes.refinement import SCENE_TOLERANCE, Refinement
from xrlattice.scenes.regions import overview_stride, window_bytes
from xrlattice.screening.screen import REACH
from xrlattice.tiling import dask_graphs, spans
from xrlattice.tiling.run import Layers, run_job
from xrlattice.tiling.tiles import Tile

# By number of dims: regions fade into each other over ± so many cells, and see as many beyond.
# Draws differ by chance, and need twice the blend.
_BLENDS = {1: 128, 2: 8, 3: 4}


class _LayerOutputs:
    """Those of a task on one window, gathered from the predictors of its layers."""

    def __init__(self, task: Task, cells: Cells) -> None:
        self._task, self._cells = task, cells
        self.found: dict[str, Array] = {}
        self.done = np.zeros(len(cells.values), bool)

    def solve(self, predictor: Predictor, members: Array, owned: Array) -> None:
        """For the `owned` ones of some layers. If those are all, nothing is copied."""
        task, count = self._task, len(self.done)
        self.done[members[owned]] = True
        if len(members) == count and owned.all() and (np.diff(members) > 0).all():
            self.found.update(task.solve(predictor, self._cells))
            return
        own = task.solve(predictor, self._cells.of_layers(operator.itemgetter(members)))
        for name, dims in task.outputs.items():
            lead: Any = [slice(None)] * len(dims)
            shape = (*dims, count, *own[name].shape[len(dims) + 1 :])
            out = self.found.setdefault(name, np.empty(shape, own[name].dtype))
            out[*lead, members[owned]] = own[name][*lead, owned]


@dataclasses.dataclass(frozen=True)
class JointFill(FillJob):
    order: LayerOrder
    screens: bool
    progress: bool | None

    @property
    def layer_sizes(self) -> tuple[int, ...]:
        return self.order.sizes

    @property
    def _stride(self) -> int:
        return overview_stride(self.frame.shape, self.order.count)

    @property
    def blend(self) -> int:
        return _BLENDS[len(self.edges)] * self.task.fills * (1 + self.task.random)

    @property
    def halo(self) -> int:
        """Windows start where cells of the overview do."""
        least = max(self.blend, _BLENDS[len(self.edges)]) + _BLENDS[len(self.edges)]
        return -(-least // self._stride) * self._stride - self.blend

    @property
    def reach(self) -> int:
        distance = math.ceil(min(self.settings.max_distance or 0, max(self.frame.shape)))
        return max(self.halo, distance, REACH * self.screens)

    @property
    def window_bytes(self) -> float:
        sides = (max(spans.lengths([e.window for e in axis])) for axis in self.regions.extents)
        return window_bytes(math.prod(sides), self.order.layout, self.task.rows)

    def contexts(
        self,
        stack: JointRaster,
        fitted: Sequence[Sequence[PeriodModel]] | None,
        progress: bool | None,
    ) -> list[Any]:
        """For each separate stack its `Scene`, as a task if the raster is lazy."""
        raster, tuning = stack.raster, self.settings.tuning
        indices, call = list(np.ndindex(*stack.separate_shape)), dask_graphs.caller(raster.lazy)
        given = [None] * len(indices) if fitted is None else fitted
        sample = Sample.of(stack, tuning.region_cells)

        def patches(index: Index) -> Any:
            return call(sample.stack, *sample.stored(stack, index))

        if sample.cells is None:  # each is a whole stack, so none is kept
            screens = [call(screen_of, patches(i)) if self.screens else None for i in indices]
            return list(map(functools.partial(call, Scene), screens, given))
        samples = list(map(patches, indices))
        screens = [call(screen_of, own) if self.screens else None for own in samples]
        means: Mapping[str, Any] = {}
        keeps = self.screens and self.task.fills and not raster.lazy
        shape = (*stack.separate_shape, len(self.order.stored), *self.frame.shape)
        distrusted = np.zeros(shape, bool) if keeps else None
        if self.task.fills:
            means = run_job(
                BlockMeans(sample, self.regions, self._stride, self.screens, distrusted),
                stack.layers,
                lazy=raster.lazy,
                contexts=screens if self.screens else None,
                progress=progress,
                lead=tuning.lead,
                spill_bytes=tuning.spill_bytes,
            )
        side, hasty = max(self.regions.sides), self._tolerance >= 1
        learner = SceneLearner(sample, self._stride, side, self.settings.adaptive, hasty)
        scenes = [
            call(learner.scene, screen, periods, own, *(a[:, *i] for a in means.values()))
            for i, screen, periods, own in zip(indices, screens, given, samples, strict=True)
        ]
        if distrusted is None:
            return scenes
        return [
            own._replace(distrusted=distrusted[i]) for i, own in zip(indices, scenes, strict=True)
        ]

    @property
    def _tolerance(self) -> float:
        default = DEFAULT_TOLERANCE if self.regions.count == 1 else SCENE_TOLERANCE
        return self.settings.tolerance or default

    @property
    def _totals(self) -> Array:
        """For each layer, the number of the sum over dates that it goes into."""
        order, periods = self.order, self.settings.periods
        numbers = -1 - np.arange(order.count)
        if periods is not None:
            positions, variables = np.divmod(order.stored, math.prod(order.sizes[1:]))
            numbers[: len(positions)] = np.take(periods, positions) * order.count + variables
        return numbers

    def trusted(self, tile: Tile, values: Array, scene: Scene) -> Array:
        if scene.screen is None:
            return values
        if scene.distrusted is None:
            distrusted = scene.screen.distrusted(self.order.to_layers(values), self.torus)
        else:
            distrusted = scene.distrusted
            for axis, cells in enumerate(self.stored_cells(tile), 1):
                distrusted = distrusted.take(cells, axis)
            distrusted = self.frame.flip(distrusted)
        if not distrusted.any():
            return values
        return np.where(self.order.to_stored(distrusted, len(self.edges)), np.nan, values)

    def _systems(
        self, tile: Tile, stack: Stack, wanted: Array, scene: Scene
    ) -> Iterator[StackKriging]:
        """Those of the periods that own a `wanted` layer."""
        variables, effort = stack.layout.variables, Effort(self.settings.adaptive)
        if not scene.overviews:
            with progress_bar(self.progress, stack.steps(effort), self.title) as advance:
                for model in stack.models(wanted, effort, advance):
                    if not np.isnan(values := stack.values[model.layers]).all():
                        yield StackKriging(
                            values, variables[model.layers], model, stack.wraps, self._tolerance
                        )
            return
        frame, cells = self.frame, self.frame.oriented(spans.cells_of(tile.window))
        cuts = (
            functools.reduce(np.minimum.outer, map(from_cuts, cells, frame.shape, self.wraps)) == 0
        )
        each = zip(frame.oriented(self.stored_cells(tile)), frame.shape, frame.steps, strict=True)
        positions = [size - 1 - own if step < 0 else own for own, size, step in each]
        for overview in scene.overviews:
            own, model = overview.model.layers, overview.model
            if wanted[own[model.owned]].any():
                yield Refinement(
                    stack.values[own],
                    variables[own],
                    stack.wraps,
                    self._tolerance,
                    overview,
                    positions,
                    cuts,
                )

    def solve_cells(
        self, index: Index, tile: Tile, cells: Cells, layers: Layers, scene: Scene
    ) -> Arrays:
        if scene.error is not None:
            raise scene.error
        task, order = self.task, self.order
        cells = cells.of_layers(order.to_layers)
        if order.covariates:
            cells = cells.with_covariates(self.frame.flip(layers[k]) for k in order.covariates)
        stack = Stack(cells.values, order.layout, self.torus, scene.periods)
        constants = stack.constants if scene.constants is None else scene.constants
        wanted = np.array([layer.any() for layer in task.wanted(cells)]) & order.layout.is_data
        outputs, drawn = _LayerOutputs(task, cells), dict[int, Array]()
        for system in self._systems(tile, stack, wanted, scene):
            key, model = (*index, *tile.place), system.model
            if self.settings.has_fit:
                layout = order.layout.of_layers(model.layers)
                misfit.warn_of_joint(system.values, layout, model, whole=self.regions.count == 1)
            predictor = JointPredictor(
                system, stack, key, self.settings.adaptive, drawn, cells.distrusted[model.layers],
                self._totals[model.layers],
            )  # fmt: skip
            outputs.solve(predictor, model.layers, model.owned)
        left, rest = wanted & ~outputs.done & np.isnan(constants), np.flatnonzero(~outputs.done)
        if len(rest):
            each = constants, stack.spreads if scene.spreads is None else scene.spreads
            levels, spreads = (own[rest].reshape(-1, *[1] * len(self.edges)) for own in each)
            constant = Constant(levels, (len(rest), *cells.values.shape[1:]), spreads)
            outputs.solve(constant, rest, np.ones(len(rest), bool))
        if left.any():
            warn(
                f"{self.title} has no model for {left.sum()} of {len(order.stored)} layers, "
                f"{self.outcome}. A layer needs about {LEAST_CELLS} observed cells that vary, "
                "or else a time coordinate and two other dates of its variable that have them.",
                IncompleteWarning,
            )
        found = {}
        for name, dims in task.outputs.items():
            own = outputs.found[name][*[slice(None)] * len(dims), : len(order.stored)]
            found[name] = order.to_stored(own, own.ndim - len(dims) - 1)
        return found
