"""Fit the layers of a stack together."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import ConstantError, DataError, Status
from xrlattice.core.failures import Failures
from xrlattice.core.progress import progress_bar
from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array, Index
from xrlattice.joint.ground.model import GroundModel
from xrlattice.joint.ground.stack import StackGround
from xrlattice.joint.layers.layout import LayerOrder
from xrlattice.joint.layers.stack import Stack
from xrlattice.joint.learn.estimate import Effort
from xrlattice.joint.learn.periods import Periods
from xrlattice.joint.scene import regions, sample
from xrlattice.joint.screen.trust import haze_in, screen_of, screened
from xrlattice.joint.solve.model import PeriodModel
from xrlattice.joint.solve.prediction import SCENE_TOLERANCE, Budget
from xrlattice.labelled.inputs.joint import JointRaster
from xrlattice.labelled.results.joint_fit import JointFit
from xrlattice.labelled.results.joint_table import table_of
from xrlattice.models.observations.frame import Frame
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.tiling import dask_graphs

# A sample needs few rounds of EM: it only has to tell the fine scales, which EM learns quickly.
SAMPLE_ROUNDS = (2, 1)
# A patch of the sample holds so many scales of the ground. The keys are numbers of dims.
_SAMPLE_SCALES = {1: 8, 2: 4, 3: 3}


class Learnt(NamedTuple):
    """The models of one separate stack. What is None is still to be learnt from the data.

    So are any `new` layers, which come after the dates of a fit.
    """

    periods: Sequence[PeriodModel] | None = None
    grounds: Sequence[GroundModel] | None = None
    new: Array | None = None


@dataclasses.dataclass(frozen=True)
class Sample:
    """The part of a stack from which its models are learnt.

    That is all of a stack that is one window, or else patches at these stored `cells` of each dim.
    It has `decoders` for the data and for each covariate.
    """

    cells: list[Array] | None
    decoders: Sequence[Callable[[Array], Array]]
    order: LayerOrder
    frame: Frame

    @classmethod
    def of(cls, stack: JointRaster, region_pixels: int | None = None) -> Sample:
        raster, layers = stack.raster, stack.order.count
        frame, cells = RasterStack.of(raster, "constant", None).frame, None
        if not regions.is_whole(frame.shape, layers, region_pixels):
            # They are picked on the oriented grid, so that a flip changes nothing.
            axes = zip(
                sample.candidate_cells(frame.shape, layers), frame.shape, frame.steps, strict=True
            )
            cells = [size - 1 - picked[::-1] if step < 0 else picked for picked, size, step in axes]
        return cls(
            cells, [layer.decode_quietly for layer in stack.layers.values()], stack.order, frame
        )

    def stored(self, stack: JointRaster, index: Index) -> list[Any]:
        """Return the sample's stored values, as numpy or dask arrays: data, then covariates."""
        arrays = [layer.slice_at(index).data for layer in stack.layers.values()]
        return arrays if self.cells is None else [dask_graphs.taken(a, self.cells) for a in arrays]

    def stack(self, *stored: Array) -> Stack:
        data, *covariates = (
            decode(array) for decode, array in zip(self.decoders, stored, strict=True)
        )
        values = self.frame.flip(self.order.beside(self.order.to_layers(data), covariates))
        layout = self.order.layout
        if self.cells is None:
            return Stack(np.ascontiguousarray(values), layout, self.frame.spec.torus)
        return Stack(sample.mosaic(values, self.frame.shape), layout, [False] * len(self.cells))

    def grounds(
        self, trusted: Stack, given: Sequence[GroundModel] | None = None
    ) -> list[GroundModel]:
        """Learn the ground's models of a stack over time, or the new dates of `given` ones."""
        if trusted.layout.times is None:
            return []
        models = StackGround(trusted, given, learns_new_dates=True).models
        scales = slice(None if self.cells is None else _SAMPLE_SCALES[len(self.cells)])
        return [dataclasses.replace(model, details=model.details[scales]) for model in models]

    def effort(self, calibrates: bool) -> Effort:
        return (
            Effort(calibrates)
            if self.cells is None
            else Effort(calibrates, SAMPLE_ROUNDS, Budget.for_region(SCENE_TOLERANCE))
        )


def fit_jointly(stack: JointRaster, screens: bool, progress: bool | None) -> JointFit:
    indices, layout = list(np.ndindex(*stack.separate_shape)), stack.order.layout
    failures = Failures("fit", "which have no model", stack.separate_dims, len(indices))
    n_used, patches = np.zeros((len(indices), len(stack.order.stored)), int), Sample.of(stack)
    patches = dataclasses.replace(
        patches, decoders=[layer.decode for layer in stack.layers.values()]
    )
    shape = stack.raster.grid.shape if patches.cells is None else map(len, patches.cells)
    size, effort = regions.window_bytes(math.prod(shape), layout, 1), patches.effort(True)
    require_memory(size, f"A joint fit of {len(layout.dates):,} layers", "Fit fewer at a time.")

    def fit(number: int) -> Learnt:
        given = patches.stack(*map(np.asanyarray, patches.stored(stack, indices[number])))
        with one_blas_thread():
            screen = screen_of(given) if screens else None
            clear = trusted = screened(given, screen)
            if screen and patches.cells is None and (haze := haze_in(trusted, screen)):
                clear = trusted.with_values(haze.taken_out(trusted.values))
            n_used[number], periods = clear.counts[: n_used.shape[1]], Periods(clear, effort)
            with progress_bar(progress, periods.steps, "fit") as advance:
                models = list(periods.models(advance=advance))
            grounds = patches.grounds(trusted)
        if not models:
            raise ConstantError(
                "Every layer is constant, or has too few cells, so there is nothing to fit. Check "
                "the selection and the nodata value.",
                Status.constant,
            )
        return Learnt(models, grounds)

    results = [failures.attempt(i, functools.partial(fit, k)) for k, i in enumerate(indices)]
    if isinstance(results[0], DataError) and all(
        isinstance(result, DataError) for result in results
    ):
        raise results[0]
    failures.report()
    learnt = [Learnt([], []) if isinstance(result, DataError) else result for result in results]
    periods, grounds, _ = zip(*learnt, strict=True)
    return JointFit(table_of(stack, periods, grounds, n_used))
