"""The fill of a stack whose layers are modelled together. Each window holds all the layers."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from xrlattice.core.exceptions import warn
from xrlattice.core.failures import IncompleteWarning
from xrlattice.core.geometry import distance_to_data
from xrlattice.core.progress import progress_bar
from xrlattice.core.types import Array, Index
from xrlattice.joint.ground.fusion import Sensor
from xrlattice.joint.ground.stack import StackGround
from xrlattice.joint.layers.layout import LayerOrder
from xrlattice.joint.layers.stack import LEAST_CELLS, Stack
from xrlattice.joint.learn.estimate import Effort
from xrlattice.joint.learn.periods import Periods
from xrlattice.joint.learn.support import support_of
from xrlattice.joint.scene.regions import overview_stride, window_bytes
from xrlattice.joint.screen.screen import REACH
from xrlattice.joint.solve.model import PeriodModel
from xrlattice.joint.solve.prediction import SCENE_TOLERANCE, Budget, StackKriging
from xrlattice.labelled.inputs.joint import JointRaster
from xrlattice.models.observations.frame import NOISE, VALUES
from xrlattice.pipeline.fill.ground_predictor import (
    GroundPredictor,
    beside_joint_fill,
    with_sensors,
)
from xrlattice.pipeline.fill.job import FillJob
from xrlattice.pipeline.fill.joint_predictor import JointPredictor
from xrlattice.pipeline.fill.layer_outputs import LayerOutputs
from xrlattice.pipeline.fill.overview import from_cuts
from xrlattice.pipeline.fill.scene import Scene, SceneLearner
from xrlattice.pipeline.fill.tasks import Arrays, Cells
from xrlattice.pipeline.fit import misfit
from xrlattice.pipeline.fit.joint_fit import Learnt, Sample
from xrlattice.single.kriging.solver import DEFAULT_TOLERANCE
from xrlattice.tiling import spans
from xrlattice.tiling.run import Layers
from xrlattice.tiling.tiles import Tile

# Regions fade into each other over ± so many cells, and see as many beyond. The keys are numbers of
# dims. Draws differ by chance, and need twice the blend.
_BLENDS = {1: 128, 2: 8, 3: 4}
# A warning names so many dates.
_NAMED_DATES = 5
# Clouds seldom hide an area so many cells deep on every date.
_UNSEEN_DEPTH = 12


@dataclasses.dataclass(frozen=True)
class JointFill(FillJob):
    order: LayerOrder
    screens: bool
    time_dim: Hashable
    dates: Sequence[str]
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
        """The cells seen beyond the blend, rounded so that windows start on overview cells."""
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
        self, stack: JointRaster, fitted: Sequence[Learnt] | None, progress: bool | None
    ) -> list[Any]:
        """Return the `Scene` of each separate stack, as a task if the raster is lazy."""
        sample = Sample.of(stack, self.settings.tuning.region_cells)
        learner = SceneLearner(
            sample, self.regions, self._stride, self.settings, self.screens, self.task.fills
        )
        return learner.scenes(stack, fitted, progress)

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

    def _positions(self, tile: Tile) -> list[Array]:
        """Return where the oriented cells of the window lie in the oriented grid."""
        frame = self.frame
        axes = zip(frame.oriented(self.stored_cells(tile)), frame.shape, frame.steps, strict=True)
        return [size - 1 - cells if step < 0 else cells for cells, size, step in axes]

    def _haze(self, tile: Tile, scene: Scene) -> Array:
        """Return the weight of the ground in each layer, however much of that was observed."""
        positions = self._positions(tile)
        weights = np.zeros((self.order.count, *map(len, positions)), np.float32)
        if scene.haze is not None:
            weights[scene.haze.layers] = scene.haze.at(positions)
        return weights

    def hazy(self, tile: Tile, scene: Scene) -> Array:
        if scene.haze is None:
            return super().hazy(tile, scene)
        hazy = self._haze(tile, scene)[: len(self.order.stored)] > 0
        return self.order.to_stored(hazy, len(self.edges))

    def _ground(
        self, tile: Tile, cells: Cells, scene: Scene, drift: Array | None = None
    ) -> StackGround:
        stack = Stack(cells.values, self.order.layout, self.torus)
        if drift is not None:  # the scene's models are of ground that stays in its place
            return StackGround(stack, drift=drift, noise=cells.noise)
        blocks = [positions[:: self._stride] // self._stride for positions in self._positions(tile)]
        broad = scene.broad and [scales.at(blocks) for scales in scene.broad]
        is_new = scene.models.new is not None and self.regions.count == 1
        return StackGround(
            stack,
            scene.models.grounds,
            self.settings.denoise,
            broad,
            noise=cells.noise,
            learns_new_dates=is_new,
        )

    def _systems(
        self, tile: Tile, stack: Stack, wanted: Array, scene: Scene
    ) -> Iterator[StackKriging]:
        """Yield the kriging system of each period that owns a `wanted` layer."""
        periods = Periods(
            stack, Effort(self.settings.adaptive), scene.models.periods, scene.models.new
        )
        overviews = {tuple(overview.model.layers): overview for overview in scene.overviews}
        with progress_bar(self.progress, periods.steps, self.title) as advance:
            for model in periods.models(wanted, advance):
                members, budget, surroundings = stack.of_layers(model.layers), None, None
                if overview := overviews.get(tuple(model.layers)):
                    budget = Budget.for_region(self._tolerance)
                    surroundings = overview.around(self._positions(tile), self._cuts(tile))
                if surroundings or members.counts.any():
                    yield StackKriging(members, model, self._tolerance, budget, surroundings)

    def _cuts(self, tile: Tile) -> Array:
        """Return the oriented cells along which the window was cut from the rest of the grid."""
        cells = self.frame.oriented(spans.cells_of(tile.window))
        depths = map(from_cuts, cells, self.frame.shape, self.wraps)
        return np.asarray(functools.reduce(np.minimum.outer, depths) == 0)

    def _solve_periods(
        self,
        key: Index,
        tile: Tile,
        cells: Cells,
        wanted: Array,
        scene: Scene,
        outputs: LayerOutputs,
    ) -> Array | None:
        """Solve the layers that have a joint model or are constant, and return any drift."""
        layout, drawn, drifts = self.order.layout, dict[int, Array](), []
        values = cells.values
        if scene.haze is not None:
            values = scene.haze.taken_out(values, self._positions(tile))
        stack = Stack(values, layout, self.torus)
        for system in self._systems(tile, stack, wanted, scene):
            model = system.model
            is_learnt_here = not any(model is given for given in scene.models.periods or ())
            if self.settings.has_fit and not is_learnt_here:
                self._warn_of_misfit(system.values, model)
            if outputs.weights is not None and layout.times is not None:
                support = support_of(model, stack)
                outputs.weights[model.layers[model.owned]] *= support[model.owned]
                drifts.append(model.drift(layout.times))
            predictor = JointPredictor(
                system, is_learnt_here, key, self.settings.adaptive, drawn,
                cells.distrusted[model.layers], self._totals[model.layers],
            )  # fmt: skip
            outputs.solve(predictor, model.layers, model.owned)
        constants = stack.constants if scene.constants is None else scene.constants
        if (rest := ~outputs.done & ~np.isnan(constants)).any():
            spreads = stack.spreads if scene.spreads is None else scene.spreads
            outputs.solve_constant(rest, constants[rest], spreads[rest])
        moving = [drift for drift in drifts if drift is not None]
        return np.mean(moving, axis=0) if moving else None

    def solve_cells(
        self, index: Index, tile: Tile, cells: Cells, layers: Layers, scene: Scene
    ) -> Arrays:
        if scene.error is not None:
            raise scene.error
        task, order, key = self.task, self.order, (*index, *tile.place)
        cells = cells.of_layers(order.to_layers)
        if order.covariates:
            cells = cells.with_covariates(self.frame.flip(layers[k]) for k in order.covariates)
        if NOISE in layers:
            noise = np.zeros(cells.values.shape, np.float32)
            noise[: len(order.stored)] = order.to_layers(self.frame.flip(layers[NOISE]))
            cells = cells._replace(noise=noise)
        cells = cells._replace(sensors=list(self._sensors(layers)))
        wanted = np.array([layer.any() for layer in task.wanted(cells)]) & order.layout.is_data
        self._warn_of_unseen_ground(cells)
        solve = self._denoised if self.settings.denoise else self._filled
        outputs, left = solve(key, tile, cells, wanted, scene)
        if (left & wanted).any():
            warn(
                f"{self.title} has no model for {(left & wanted).sum()} of {len(order.stored)} "
                f"layers, {self.outcome}. A layer needs about {LEAST_CELLS} observed cells that "
                "vary, or else a time coordinate and two dates on which its variable was seen.",
                IncompleteWarning,
            )
        stored = {}
        for name, dims in task.outputs.items():
            output = outputs[name][*[slice(None)] * len(dims), : len(order.stored)]
            stored[name] = order.to_stored(output, output.ndim - len(dims) - 1)
        return stored

    def _sensors(self, layers: Layers) -> Iterator[Sensor]:
        """Yield the sensors. A dated covariate on the data's own grid is one too, over blocks."""
        order, shape = self.order, layers[VALUES].shape
        if order.layout.times is None or len(self.edges) != 2:
            return
        for key, layer in layers.items():
            kind, _, name = key.partition(".")
            if kind == "sensor":
                labels = self.frame.flip(layers[f"labels.{name}"]).reshape(shape[-2:])
                yield Sensor(
                    order.to_layers(self.frame.flip(np.broadcast_to(layer, shape))), labels
                )
            elif order.covariates.get(key) == order.sizes:
                yield Sensor.of_blocks(order.to_layers(self.frame.flip(layer)))

    def _denoised(
        self, key: Index, tile: Tile, cells: Cells, wanted: Array, scene: Scene
    ) -> tuple[Arrays, Array]:
        """Return the outputs from the ground alone, and which layers have none."""
        ground = self._ground(tile, cells, scene)
        outputs = LayerOutputs(self.task, cells, None)
        for model in scene.models.periods or ():  # only a fit has any
            self._warn_of_misfit(cells.values[model.layers], model)
        if ground.modelled.any():
            estimate = ground.estimate(
                attrgetter("clear" if self.settings.as_observed else "ground")
            )
            estimate = with_sensors(ground, estimate, cells)
            predictor = GroundPredictor(ground, estimate, np.ones(()), key, self._totals)
            outputs.solve(predictor, np.arange(len(wanted)), ground.modelled)
        outputs.solve_constant(~ground.modelled, np.nan)
        return outputs.arrays, ~ground.modelled

    def _filled(
        self, key: Index, tile: Tile, cells: Cells, wanted: Array, scene: Scene
    ) -> tuple[Arrays, Array]:
        """Return the outputs of the joint fill and the ground, and which layers have neither."""
        if self.order.layout.times is None or not self.task.fills:
            outputs = LayerOutputs(self.task, cells, None)
            self._solve_periods(key, tile, cells, wanted, scene, outputs)
            left = ~outputs.done
            outputs.solve_constant(left, np.nan)
            if self.order.layout.times is not None and (left & wanted).any():
                # Dates with only a few trusted cells are ordinary, and have nothing to be tested.
                left &= ~self._ground(tile, cells, scene).modelled
            return outputs.arrays, left
        haze = self._haze(tile, scene)
        weights = 1 - haze
        outputs = LayerOutputs(self.task, cells, weights)
        drift = self._solve_periods(key, tile, cells, wanted, scene, outputs)
        left, ground = ~outputs.done, self._ground(tile, cells, scene, drift)
        weights[left] = 0
        needed = ((weights < 1) & self.task.wanted(cells)).any()
        modelled = ground.modelled if needed else np.zeros(len(left), bool)
        weights[left & ~modelled] = 1
        outputs.solve_constant(left, np.where(modelled, 0, np.nan)[left])
        if modelled.any():
            ground = ground.completed_by(np.where(weights < 1, np.nan, outputs.predictions))
            kept = cells.observed & ~np.isnan(cells.data)
            estimate = beside_joint_fill(ground, outputs.predictions, weights, haze, kept)
            estimate = with_sensors(ground, estimate, cells)
            outputs.add(
                GroundPredictor(ground, estimate, 1 - weights, key, self._totals), 1 - weights
            )
        if scene.haze is not None and len(scene.haze.clear) and self.settings.repair:
            self._warn_of_clear_dates(scene.haze.clear)
        return outputs.arrays, left & ~modelled

    def _warn_of_misfit(self, values: Array, model: PeriodModel) -> None:
        layout = self.order.layout.of_layers(model.layers)
        misfit.warn_of_joint(values, layout, model, whole=self.regions.count == 1)

    def _warn_of_unseen_ground(self, cells: Cells) -> None:
        if self.order.layout.times is None or self.order.covariates or not self.task.fills:
            return
        seen = np.asarray((cells.observed | cells.distrusted).any(axis=0))
        unseen = ~seen & self.task.wanted(cells).any(axis=0)
        if unseen.any() and distance_to_data(seen, self.torus)[unseen].max() > _UNSEEN_DEPTH:
            warn(
                f"{self.title} fills an area that no date saw, to over {_UNSEEN_DEPTH} cells from "
                "any data. If that is sea, land or a collar, leave it out with "
                f"where=data.notnull().any({self.time_dim!r})."
            )

    def _warn_of_clear_dates(self, layers: Array) -> None:
        positions = np.unique(self.order.stored[layers] // math.prod(self.order.sizes[1:]))
        names = ", ".join(self.dates[position] for position in positions[:_NAMED_DATES])
        more = ", …" * (len(positions) > _NAMED_DATES)
        warn(
            f"{self.title} took {len(positions)} of the dates for haze although they have hardly "
            f"any masked cells, and replaced them: {names}{more}. Look at them. If what they show "
            "is real, pass screen=False."
        )
