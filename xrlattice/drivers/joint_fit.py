"""Fit the layers of a stack together, and match a `JointFit` to the layers of a raster."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import ConstantError, DataError, Status
from xrlattice.core.failures import Failures
from xrlattice.core.progress import progress_bar
from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array, Index
from xrlattice.drivers.stack import RasterStack
from xrlattice.inputs.joint import JointRaster
from xrlattice.joint.estimate import Effort
from xrlattice.joint.layout import LayerOrder
from xrlattice.joint.model import PeriodModel
from xrlattice.joint.stack import Stack
from xrlattice.observations.frame import Frame
from xrlattice.raster.read import Raster
from xrlattice.results.joint_fit import JointFit
from xrlattice.results.joint_table import table_of
from xrlattice.scenes import regions, sample
from xrlattice.scenes.refinement import SCENE_TOLERANCE, budget_for
from xrlattice.screening.evidence import learn_screen
from xrlattice.screening.screen import Screen
from xrlattice.tiling import dask_graphs

# The rounds of EM on a sample. It only has to tell the fine scales, which EM learns quickly.
SAMPLE_ROUNDS = (2, 1)


@dataclasses.dataclass(frozen=True)
class Sample:
    """All of a stack that is one window, or else patches at these stored `cells` of each dim."""

    cells: list[Array] | None
    decode: Callable[[Array], Array]
    order: LayerOrder
    frame: Frame

    @classmethod
    def of(cls, stack: JointRaster, region_pixels: int | None = None) -> Sample:
        raster, layers = stack.raster, len(stack.order.stored)
        frame, cells = RasterStack.of(raster, "constant", None).frame, None
        if not regions.is_whole(frame.shape, layers, region_pixels):
            # They are picked on the oriented grid, so that a flip changes nothing.
            each = zip(
                sample.candidate_cells(frame.shape, layers), frame.shape, frame.steps, strict=True
            )
            cells = [size - 1 - own[::-1] if step < 0 else own for own, size, step in each]
        return cls(cells, raster.values.decode_quietly, stack.order, frame)

    def stored(self, raster: Raster, index: Index) -> Any:
        """A numpy or a dask array."""
        data = raster.values.slice_at(index).data
        return data if self.cells is None else dask_graphs.taken(data, self.cells)

    def stack(self, stored: Array) -> Stack:
        values, layout = (
            self.frame.flip(self.order.to_layers(self.decode(stored))),
            self.order.layout,
        )
        if self.cells is None:
            return Stack(np.ascontiguousarray(values), layout, self.frame.spec.torus)
        return Stack(sample.mosaic(values, self.frame.shape), layout, [False] * len(self.cells))

    def effort(self, calibrates: bool) -> Effort:
        return (
            Effort(calibrates)
            if self.cells is None
            else Effort(calibrates, SAMPLE_ROUNDS, budget_for(SCENE_TOLERANCE), iterations=3)
        )


def screened(stack: Stack, screen: Screen) -> Stack:
    spoilt = screen.distrusted(stack.values, stack.wraps)
    return dataclasses.replace(stack, values=np.where(spoilt, np.nan, stack.values))


def fit_jointly(stack: JointRaster, screens: bool, progress: bool | None) -> JointFit:
    indices, layout = list(np.ndindex(*stack.separate_shape)), stack.order.layout
    failures = Failures("fit", "which have no model", stack.separate_dims, len(indices))
    n_used, patches = np.zeros((len(indices), len(stack.order.stored)), int), Sample.of(stack)
    patches = dataclasses.replace(patches, decode=stack.raster.values.decode)
    shape = stack.raster.grid.shape if patches.cells is None else map(len, patches.cells)
    size, effort = regions.window_bytes(math.prod(shape), layout, 1), patches.effort(True)
    require_memory(size, f"A joint fit of {len(layout.dates):,} layers", "Fit fewer at a time.")

    def fit(number: int) -> list[PeriodModel]:
        stored = patches.stored(stack.raster, indices[number])
        own = patches.stack(stored.compute() if stack.raster.lazy else stored)
        with one_blas_thread():
            own = screened(own, learn_screen(own.values, layout)) if screens else own
            n_used[number] = (~np.isnan(own.values)).reshape(len(own.values), -1).sum(axis=1)
            with progress_bar(progress, own.steps(effort), "fit") as advance:
                models = list(own.models(np.ones(len(own.values), bool), effort, advance))
        if not models:
            raise ConstantError(
                "Every layer is constant, or has too few cells, so there is nothing to fit. Check "
                "the selection and the nodata value.",
                Status.constant,
            )
        return models

    found = [failures.attempt(i, functools.partial(fit, k)) for k, i in enumerate(indices)]
    if isinstance(found[0], DataError) and all(isinstance(each, DataError) for each in found):
        raise found[0]
    failures.report()
    periods = [[] if isinstance(each, DataError) else each for each in found]
    return JointFit(table_of(stack, periods, n_used))
