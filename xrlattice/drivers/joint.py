"""Fit the layers of a stack together, and match a `JointFit` to the layers of a raster."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import ConstantError, DataError, Status
from xrlattice.core.failures import Failures
from xrlattice.core.progress import progress_bar
from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array, Index
from xrlattice.drivers.matching import positions, require_same_cells
from xrlattice.inputs.joint import Joint, JointRaster, is_joint, joint_names, read_joint
from xrlattice.inputs.stack import RasterStack
from xrlattice.joint.model import PeriodModel
from xrlattice.joint.stack import Stack
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary
from xrlattice.raster.read import Raster, read_raster
from xrlattice.results.joint_fit import JointFit
from xrlattice.results.joint_table import labels_of, table_of
from xrlattice.screening.evidence import learn_screen
from xrlattice.tiling import joint_fill
from xrlattice.tiling.frame import Frame


@dataclasses.dataclass(frozen=True)
class Sample:
    """All of a stack, or patches of a large one, side by side with gaps between them."""

    cells: list[Array]
    decode: Callable[[Array], Array]
    order: joint_fill.LayerOrder
    frame: Frame

    @classmethod
    def of(cls, stack: JointRaster) -> Sample:
        raster, order = stack.raster, stack.order
        frame = RasterStack.of(raster, "constant", None).frame
        cells = joint_fill.sample_cells(raster.grid.shape, len(order.stored))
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

    def with_screen(self, periods: Any, stored: Array) -> joint_fill.SceneModels:
        with one_blas_thread():
            screen = learn_screen(self.stack(stored).values, self.order.layout)
        return joint_fill.SceneModels(periods, screen)


def fit_jointly(stack: JointRaster, screens: bool, progress: bool | None) -> JointFit:
    indices, layout = list(np.ndindex(*stack.separate_shape)), stack.order.layout
    failures = Failures("fit", "which have no model", stack.separate_dims, len(indices))
    n_used, patches = np.zeros((len(indices), len(stack.order.stored)), int), Sample.of(stack)
    patches = dataclasses.replace(patches, decode=stack.raster.values.decode)
    size = joint_fill.window_bytes(math.prod(map(len, patches.cells)), layout, 1)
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


def read_for(
    fit: JointFit, data: xr.DataArray, joint: Joint, dims: Dims, boundary: Boundary
) -> JointRaster:
    """The data, joint along the fit's dims. One of those may have become a scalar coordinate."""
    own = [dim for dim in getattr(data, "dims", ()) if str(dim) in fit._joint_dims]
    if (
        is_joint(joint)
        and joint is not True
        and set(map(str, joint_names(joint))) != set(fit._joint_dims)
    ):
        raise ValueError(
            f"joint={joint!r} differs from the JointFit's dims, {fit._joint_dims}. Leave it out."
        )
    if own:
        return read_joint(data, own, dims, boundary)
    return JointRaster.of(read_raster(data, dims, boundary), ())


def _places(fit: JointFit, stack: JointRaster, dim: Hashable) -> Array:
    """Where the data's slices along one of the fit's dims stand in the fit."""
    data, known = stack.raster.source, fit._n_used
    own = next((name for name in [*data.dims, *data.coords] if str(name) == dim), None)
    size, found = data.sizes.get(own, 1), None
    if own in data.coords and dim in known.coords and data[own].dims in [(), (own,)]:
        found = positions(known.indexes[dim], labels_of(data, own), dim)
    elif size == known.sizes[dim]:
        found = list(range(size))
    if dim in fit._separate_dims and known.sizes[dim] == 1:
        return np.zeros(size, int)
    if found is None or (dim in fit._joint_dims and len(set(found)) < len(found)):
        raise ValueError(
            f"The JointFit has {known.sizes[dim]} slices along {dim!r}, and the data's {size} are "
            "not all among them. It serves only the layers that it was fitted to, or some of them. "
            "Fit this stack, or pass joint= and no model."
        )
    return np.array(found)


def matched_periods(fit: JointFit, stack: JointRaster) -> list[tuple[PeriodModel, ...]]:
    """For each separate stack of the data, the fit's periods with the data's layer numbers."""
    require_same_cells("JointFit", fit._lattice_dims, fit._cell_size, stack.raster.grid)

    def numbers(theirs: tuple[str, ...], ours: tuple[Hashable, ...]) -> Array:
        """For each position along our dims, the flat one along the fit's."""
        names, total = list(map(str, ours)), np.zeros((), int)
        for dim in theirs:
            places = _places(fit, stack, dim)
            places = places.reshape([-1 if name == dim else 1 for name in names])
            total = total * fit._n_used.sizes[dim] + places
        return np.broadcast_to(total, [stack.raster.source.sizes[dim] for dim in ours]).ravel()

    ours = np.full(fit._layer_count, -1)
    ours[numbers(fit._joint_dims, stack.dims)[stack.order.stored]] = range(len(stack.order.stored))
    return [
        tuple(model.renumbered(ours) for own, model in fit._periods if own == number)
        for number in numbers(fit._separate_dims, stack.separate_dims)
    ]
