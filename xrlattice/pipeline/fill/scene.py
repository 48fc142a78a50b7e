"""What all the windows of a joint fill share, and the passes over the stack that find it."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import DataError
from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array, Index
from xrlattice.joint.ground.haze import Haze, haze_of
from xrlattice.joint.ground.posterior import BroadScales
from xrlattice.joint.ground.stack import StackGround
from xrlattice.joint.layers.stack import Stack
from xrlattice.joint.learn.estimate import Effort
from xrlattice.joint.learn.periods import Periods
from xrlattice.joint.scene.overview import Overview, solve_overview
from xrlattice.joint.screen.screen import REACH, Screen
from xrlattice.joint.screen.trust import haze_in, screen_of, screened
from xrlattice.joint.solve import pyramid
from xrlattice.joint.solve.model import PeriodModel
from xrlattice.joint.solve.prediction import Budget
from xrlattice.labelled.inputs.joint import JointRaster
from xrlattice.models.observations.frame import VALUES
from xrlattice.pipeline.fill.job import Settings
from xrlattice.pipeline.fit.joint_fit import Learnt, Sample
from xrlattice.tiling import dask_graphs, spans
from xrlattice.tiling.run import Layers, WindowJob, run_job
from xrlattice.tiling.tiles import Extent, Tile, Tiling

# The rounds of EM and the iterations on the overview, which is small and decides much. Under wide
# clouds EM gains long after its steps have become small.
_OVERVIEW_EFFORT = (3, 10), Budget(12), 0.0, 3
# A fill that stops at the pyramid spends only this on the sample and on the overview.
_HASTY_SAMPLE = (0, 0), Budget(0, 0)
_HASTY_OVERVIEW = (1, 4), Budget(8), 0.0, 3


class Scene(NamedTuple):
    """What all the windows of one separate stack share.

    A stack of one window learns there whatever is not among the `models`.

    A stack of several windows has its `constants` with their `spreads`. If its gaps are to be
    filled, it has an overview for each period, and the `broad` scales of each ground. It has an
    `error` instead if it cannot be modelled. In memory, the pass for the overviews leaves the
    `distrusted` cells, which saves screening them again.
    """

    screen: Screen | None
    models: Learnt
    haze: Haze | None = None
    constants: Array | None = None
    overviews: Sequence[Overview] = ()
    broad: Sequence[BroadScales] | None = None
    error: DataError | None = None
    distrusted: Array | None = None
    spreads: Array | None = None


@dataclasses.dataclass(frozen=True)
class BlockMeans(WindowJob):
    """A job that averages the data and each covariate over blocks of the oriented grid.

    Each output has three rows: the means of the trusted values, of their weights, and of those
    values less their steps.
    """

    sample: Sample
    regions: Tiling
    stride: int
    screens: bool
    distrusted: Array | None
    """An array that receives the distrusted cells, if it is given.

    It is over (*separate stack, layer, *stored lattice).
    """
    title = "overview"

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys([VALUES, *self.sample.order.covariates], (3,))

    @property
    def tiling(self) -> Tiling:  # type: ignore[override]
        extents = []
        axes = zip(self.regions.extents, self.sample.frame.shape, self.regions.periods, strict=True)
        for tiles, size, period in axes:
            reach = REACH * self.screens + 1  # steps are found from the cells beside them
            windows = [spans.widened(e.core, reach, size, bool(period)) for e in tiles]
            counts = [
                -(-length // self.stride) for length in spans.lengths([e.core for e in tiles])
            ]
            blocks = spans.spans_of(np.cumsum([0, *counts]))
            extents.append(list(map(Extent, windows, blocks, blocks)))
        plane = (None,) * len(extents)
        tiling = dataclasses.replace(self.regions, extents=extents, output_periods=plane)
        return tiling.across(*self.sample.order.sizes)

    def solve(self, index: Index, tile: Tile, layers: Layers, scene: Scene) -> Layers:
        frame, order, ndim = self.sample.frame, self.sample.order, self.regions.ndim
        values = frame.flip(order.to_layers(layers[VALUES]))
        torus = [t and not n for t, n in zip(frame.spec.torus, self.regions.periods, strict=True)]
        spans_of_core = self.regions.tile(tile.place[-ndim:]).core
        core: Any = (..., *spans.box(spans_of_core, tile.window[-ndim:]))
        if scene.screen is not None:
            spoilt = scene.screen.distrusted(values, torus)
            values = np.where(spoilt, np.nan, values)
            if self.distrusted is not None:
                place = (slice(*span) for span in spans_of_core)
                self.distrusted[index][:, *place] = frame.flip(spoilt)[core]
        fields = [order.beside(values, (frame.flip(layers[name]) for name in order.covariates))]
        if scene.models.grounds:
            fields.append(
                StackGround(
                    Stack(fields[0], order.layout, torus), scene.models.grounds
                ).less_steps()
            )
        sums = [
            pyramid.block_sums(frame.flip(frame.flip(field)[core]), self.stride) for field in fields
        ]
        means, start = frame.flip(np.array([*sums[0], sums[-1][0]])), len(order.stored)
        outputs = {VALUES: order.to_stored(means[:, :start], ndim)}
        for name, sizes in order.covariates.items():
            covariate, start = means[:, start : start + math.prod(sizes)], start + math.prod(sizes)
            outputs[name] = covariate.reshape(3, *sizes, *covariate.shape[2:])
        return outputs

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """Cut each covariate's output down to the layers that it has."""
        lattice, order = [slice(None)] * self.regions.ndim, self.sample.order
        return {VALUES: blended[VALUES]} | {
            name: blended[name][..., *map(slice, sizes), *lattice]
            for name, sizes in order.covariates.items()
        }


@dataclasses.dataclass(frozen=True)
class SceneLearner:
    """The one route by which a stack is learnt: screen, ground, block means, periods, overviews.

    A stack of one region is its own sample, and stops after the screen and the haze. Its window
    learns the rest, as only that knows which periods have something to fill. An overview would add
    16% to its RMSE.
    """

    sample: Sample
    regions: Tiling
    stride: int
    settings: Settings
    screens: bool
    fills: bool

    def scenes(
        self, stack: JointRaster, fitted: Sequence[Learnt] | None, progress: bool | None
    ) -> list[Any]:
        """Return the `Scene` of each separate stack, as a task if the raster is lazy."""
        sample, lazy, tuning = self.sample, stack.raster.lazy, self.settings.tuning
        indices, call = list(np.ndindex(*stack.separate_shape)), dask_graphs.caller(lazy)
        given = [Learnt()] * len(indices) if fitted is None else fitted
        if sample.cells is None and not self.screens:
            return [call(Scene, None, models) for models in given]
        samples: Iterable[Any] = (call(sample.stack, *sample.stored(stack, i)) for i in indices)
        if sample.cells is None:  # each is a whole stack, so none is kept
            return list(map(functools.partial(call, self._from_sample), samples, given))
        samples = list(samples)
        scenes = list(map(functools.partial(call, self._from_sample), samples, given))
        means: Mapping[str, Any] = {}
        shape = (*stack.separate_shape, len(sample.order.stored), *sample.frame.shape)
        distrusted = np.zeros(shape, bool) if self.screens and not lazy else None
        if self.fills or self.screens:
            means = run_job(
                BlockMeans(sample, self.regions, self.stride, self.screens, distrusted),
                stack.layers,
                lazy=lazy,
                contexts=scenes,
                progress=progress,
                lead=tuning.lead,
                spill_bytes=tuning.spill_bytes,
            )
        scenes = [
            call(self._completed, scene, patches, *(field[:, *index] for field in means.values()))
            for index, scene, patches in zip(indices, scenes, samples, strict=True)
        ]
        if distrusted is None:
            return scenes
        return [s._replace(distrusted=distrusted[i]) for i, s in zip(indices, scenes, strict=True)]

    def _from_sample(self, patches: Stack, given: Learnt) -> Scene:
        """Learn the screen, and then the haze of a whole stack or the ground of a sample."""
        screen = screen_of(patches, given.new) if self.screens else None
        if self.sample.cells is None:
            if screen is None or self.settings.denoise:  # the ground then replaces every cell
                return Scene(screen, given)
            return Scene(screen, given, haze_in(screened(patches, screen), screen))
        if (given.grounds is None or given.new is not None) and (self.fills or self.screens):
            with one_blas_thread():
                grounds = self.sample.grounds(screened(patches, screen), given.grounds)
            given = given._replace(grounds=grounds)
        return Scene(screen, given)

    def _completed(self, scene: Scene, patches: Stack, *means: Array) -> Scene:
        """Learn the rest, from the sample and from the outputs of `BlockMeans` if there are any."""
        frame, order, coarse = self.sample.frame, self.sample.order, None
        try:
            with one_blas_thread():
                if means:
                    rows = zip(*means, strict=True)
                    sums, shares, less_steps = (
                        frame.flip(order.beside(order.to_layers(a), b)) for a, *b in rows
                    )
                    coarse = pyramid.block_means(sums, shares)[0]
                    scene = self._with_ground(
                        scene, pyramid.block_means(less_steps, shares)[0], shares
                    )
                return (
                    scene if self.settings.denoise else self._with_periods(scene, patches, coarse)
                )
        except DataError as error:
            return scene._replace(error=error)

    def _with_ground(self, scene: Scene, means: Array, shares: Array) -> Scene:
        if not scene.models.grounds:
            return scene
        layout, wraps = self.sample.order.layout, self.sample.frame.spec.torus
        overview = StackGround(
            Stack(means, layout, wraps), None, self.settings.denoise, weights=shares
        )
        begun = overview.begun(model.variables for model in scene.models.grounds)
        overview = dataclasses.replace(overview, given=begun)
        scale, broad = self.stride.bit_length() - 1, []
        for posterior in overview.posteriors:
            values = overview.moments.mosaic(means, posterior.variables)
            broad.append(
                posterior.broad_scales(
                    values, scale, (max(self.regions.sides) // self.stride).bit_length()
                )
            )
        if scene.screen is None or self.settings.denoise:
            return scene._replace(broad=broad)
        return scene._replace(broad=broad, haze=haze_of(overview, self.stride, scene.screen.doubt))

    @property
    def _efforts(self) -> tuple[Effort, Effort]:
        """The effort spent on the sample, and that spent on the overview."""
        if (self.settings.tolerance or 0) >= 1:
            return Effort(self.settings.adaptive, *_HASTY_SAMPLE), Effort(
                self.settings.adaptive, *_HASTY_OVERVIEW
            )
        return self.sample.effort(self.settings.adaptive), Effort(
            self.settings.adaptive, *_OVERVIEW_EFFORT
        )

    def _with_periods(self, scene: Scene, patches: Stack, coarse: Array | None) -> Scene:
        frame, order, (given, _, new) = self.sample.frame, self.sample.order, scene.models
        patches = patches if given and new is None else screened(patches, scene.screen)
        if coarse is not None and scene.haze is not None:
            coarse = dataclasses.replace(scene.haze, stride=1).taken_out(coarse)
        if coarse is not None:
            patches = _without_false_constants(patches, coarse)
        periods = list(Periods(patches, self._efforts[0], given, new).models())

        def overview(model: PeriodModel) -> Overview:
            assert coarse is not None
            blocks = Stack(coarse, order.layout, frame.spec.torus).of_layers(model.layers)
            return solve_overview(
                blocks, model, self.stride, max(self.regions.sides), self._efforts[1]
            )

        overviews = thread_map(overview, periods) if self.fills else ()
        return scene._replace(
            models=scene.models._replace(periods=[o.model for o in overviews] or periods, new=None),
            constants=patches.constants,
            overviews=overviews,
            spreads=patches.spreads,
        )


def _without_false_constants(patches: Stack, coarse: Array) -> Stack:
    """Empty the layers that are constant on the patches but vary between them.

    Like other empty layers, they are then left to the ground.
    """
    constants = patches.constants[:, None]
    off = np.abs(coarse.reshape(len(coarse), -1) - constants)
    varies = (off > 1e-9 * np.abs(constants)).any(axis=1).reshape(-1, *[1] * (coarse.ndim - 1))
    return patches.without(varies)
