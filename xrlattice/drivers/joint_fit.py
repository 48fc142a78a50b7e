"""Fit the layers of a stack together, and match a `JointFit` to the layers of a raster."""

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
from xrlattice.drivers.stack import RasterStack
from xrlattice.inputs.joint import JointRaster
from xrlattice.joint import regions
from xrlattice.joint.layout import LayerOrder
from xrlattice.joint.model import PeriodModel
from xrlattice.joint.stack import Stack
from xrlattice.observations.frame import Frame
from xrlattice.raster.read import Raster
from xrlattice.results.joint_fit import JointFit
from xrlattice.results.joint_table import table_of
from xrlattice.screening.evidence import learn_screen
from xrlattice.screening.screen import Screen


@dataclasses.dataclass(frozen=True)
class Sample:
    """All of a stack, or patches of a large one, side by side with gaps between them."""

    cells: list[Array]
    decode: Callable[[Array], Array]
    order: LayerOrder
    frame: Frame

    @classmethod
    def of(cls, stack: JointRaster) -> Sample:
        raster, order = stack.raster, stack.order
        frame = RasterStack.of(raster, "constant", None).frame
        cells = regions.sample_cells(raster.grid.shape, len(order.stored))
        # They are picked on the oriented grid, so that a flip changes nothing.
        cells = [
            np.where(own < 0, own, size - 1 - own)[::-1] if step < 0 else own
            for own, size, step in zip(cells, frame.shape, frame.steps, strict=True)
        ]
        return cls(cells, raster.values.decode_quietly, order, frame)

    def stored(self, raster: Raster, index: Index) -> Any:
        """A numpy or a dask array."""
        taken = {
            dim: np.maximum(own, 0)
            for dim, own, size in zip(raster.grid.dims, self.cells, raster.grid.shape, strict=True)
            if len(own) < size
        }
        return raster.values.slice_at(index).isel(taken).data

    def stack(self, stored: Array) -> Stack:
        between = functools.reduce(np.logical_or.outer, [own < 0 for own in self.cells])
        values = self.order.to_layers(np.where(between, np.nan, self.decode(stored)))
        each = zip(self.frame.spec.torus, self.cells, self.frame.shape, strict=True)
        wraps = [torus and len(own) == size for torus, own, size in each]
        return Stack(np.ascontiguousarray(self.frame.flip(values)), self.order.layout, wraps)

    def with_screen(self, periods: Any, stored: Array) -> SceneModels:
        with one_blas_thread():
            screen = learn_screen(self.stack(stored).values, self.order.layout)
        return SceneModels(periods, screen)


def fit_jointly(stack: JointRaster, screens: bool, progress: bool | None) -> JointFit:
    indices, layout = list(np.ndindex(*stack.separate_shape)), stack.order.layout
    failures = Failures("fit", "which have no model", stack.separate_dims, len(indices))
    n_used, patches = np.zeros((len(indices), len(stack.order.stored)), int), Sample.of(stack)
    patches = dataclasses.replace(patches, decode=stack.raster.values.decode)
    size = regions.window_bytes(math.prod(map(len, patches.cells)), layout, 1)
    require_memory(size, f"A joint fit of {len(layout.dates):,} layers", "Fit fewer at a time.")

    def fit(number: int) -> list[PeriodModel]:
        stored = patches.stored(stack.raster, indices[number])
        sample = patches.stack(stored.compute() if stack.raster.lazy else stored)
        if screens:
            with one_blas_thread():
                spoilt = learn_screen(sample.values, layout).distrusted(sample.values, sample.wraps)
            sample = dataclasses.replace(sample, values=np.where(spoilt, np.nan, sample.values))
        n_used[number] = (~np.isnan(sample.values)).reshape(len(sample.values), -1).sum(axis=1)
        with one_blas_thread(), progress_bar(progress, sample.steps, "fit") as advance:
            models = list(sample.models(np.ones(len(sample.values), bool), True, advance))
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


class SceneModels(NamedTuple):
    """What all the windows of a stack share. With no `periods`, each region learns its own."""

    periods: Sequence[PeriodModel] | None
    screen: Screen | None
