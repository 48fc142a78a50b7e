"""Turn `model=` into a model of each slice: fit one, or match a given one to the data."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import ConstantError, NoModelError, Status
from xrlattice.core.types import Array, Index
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.options import Covariates
from xrlattice.labelled.raster.read import Raster
from xrlattice.labelled.results.fit import Fit
from xrlattice.labelled.results.joint_fit import JointFit
from xrlattice.labelled.results.model import Model
from xrlattice.labelled.results.table import FIELDS
from xrlattice.models.families.family import Family
from xrlattice.models.observations.spec import ModelSpec
from xrlattice.pipeline.fill.call import AnyModel
from xrlattice.pipeline.fit.fit import fit_slices
from xrlattice.pipeline.fit.matching import positions, require_same_cells
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.single.estimators.lattice import Estimator
from xrlattice.single.fitting.shortlist import default_families
from xrlattice.single.kriging.field_model import FieldModel
from xrlattice.single.kriging.tile_models import COLUMNS, TileModels
from xrlattice.tiling import dask_graphs

ModelLike = Family | Model | Fit | None


def is_tiled(model: AnyModel) -> bool:
    return isinstance(model, Fit) and bool(model._map_dims)


@dataclasses.dataclass(frozen=True)
class ResolvedModel:
    """A stack with its `Model`, or with a `Fit` that is laid out along the stack dims.

    There is neither if the data needs none: it has no gaps, or is constant.
    """

    stack: RasterStack
    source: Model | Fit | None

    @property
    def tiled(self) -> bool:
        return is_tiled(self.source)

    def _column(self, name: str, index: Index) -> Any:
        """Return a field of the Fit for one slice, over (*tiles, *the field's dims).

        The result is None if the Fit has no such field.
        """
        fit = self.source
        assert isinstance(fit, Fit)
        if name not in fit._table:
            return None
        position = dict(zip(self.stack.raster.stack_dims, index, strict=True))
        variable = fit._table.variables[name].isel(position, missing_dims="ignore")
        return variable.set_dims([*fit._dims, *FIELDS[name].dims]).data

    @cached_property
    def _tile_layout(self) -> list[tuple[Array, tuple[int, ...]]]:
        """Along each dim, the tiles that cover the raster in stored order, and their edges."""
        centres = np.asarray(self._column("tile_centre", (0,) * len(self.stack.raster.stack_dims)))
        layout = []
        for k, axis in enumerate(self.stack.raster.grid.axes):
            cells = (
                np.moveaxis(centres[..., k], k, 0).reshape(centres.shape[k], -1)[:, 0]
                - axis.stored_start
            ) / axis.stored_step
            order = np.argsort(cells)
            # Each cell goes to the nearest tile, also beyond the ground that the tiles cover.
            between = np.round((cells[order][1:] + cells[order][:-1] + 1) / 2)
            edges = np.clip([0, *between, axis.size], 0, axis.size).astype(int)
            layout.append((order[np.diff(edges) > 0], tuple(np.unique(edges).tolist())))
        return layout

    @property
    def tile_edges(self) -> tuple[tuple[int, ...], ...]:
        return tuple(edges for _, edges in self._tile_layout)

    def models(self, index: Index, *, compute: bool = False) -> Any:
        """Return a slice's `TileModels`, or its `Status` if it has none.

        If the Fit is lazy the result is a task, unless `compute` is set.
        """
        source, spec = self.source, self.stack.spec
        if source is None:
            return Status.constant
        if not isinstance(source, Fit):
            lead = (None,) * len(spec.dims)
            return TileModels(
                source.family, spec.mean, source._values[lead], self.stack.origin[lead]
            )
        order = (
            [tiles for tiles, _ in self._tile_layout]
            if self.tiled
            else [np.zeros(1, int)] * len(spec.dims)
        )
        columns = [self._column(name, index) for name in COLUMNS]
        build = functools.partial(TileModels.fitted, source.family, spec.mean, order)
        return (
            dask_graphs.delayed(build, *columns)
            if dask_graphs.is_lazy(columns[0]) and not compute
            else build(*columns)
        )

    def require_noise(self) -> None:
        if self.source is not None and not (family := self.source.family)._has_noise():
            raise ValueError(
                f"denoise=True removes the Noise() term, and {family!r} has none. Fit "
                f"{family!r} + Noise(), or pass no model."
            )

    def at(self, index: Index) -> tuple[FieldModel, Array]:
        """Return the one model of a slice, and the origin of its trend."""
        models = self.models(index, compute=True)
        if isinstance(models, Status):
            raise NoModelError(
                f"The Fit has no model there: its status is {models.name!r}.", models
            )
        return models.at((0,) * len(self.stack.origin))


def _along_stack(fit: Fit, raster: Raster) -> Fit:
    """Select and order the fits so that they match the raster's slices."""
    data = raster.source
    for dim, size in fit._sizes.items():
        if dim in fit._map_dims:
            continue
        if dim in data.coords and dim in fit._table.indexes and dim not in raster.grid.dims:
            if data[dim].ndim and fit._table.indexes[dim].equals(data.indexes[dim]):
                continue
            if (places := positions(fit._table.indexes[dim], data[dim].values, dim)) is not None:
                fit = fit.isel({dim: places if data[dim].ndim else places[0]})
                continue
        elif dim in raster.stack_dims and data.sizes[dim] == size:
            continue
        if size > 1:
            raise ValueError(
                f"The Fit has {size} fits along {dim!r}, and they do not match the data's slices. "
                "Pick one with fit.sel() or fit.isel(), or fit this data."
            )
        fit = fit.isel({dim: 0})
    return fit


def _stack_for(fit: Fit, raster: Raster, trend: str | None, covariates: Covariates) -> RasterStack:
    """Return the raster as a stack with the Fit's mean, and refuse options that differ from it."""
    mean = fit._info.mean_model
    needed = [
        name.removeprefix("covariate.") for name in mean.names if name.startswith("covariate.")
    ]
    layers = options.read_covariates(raster, covariates)
    if set(needed) != set(layers):
        raise ValueError(
            f"The Fit has the covariates {needed}, but covariates= gives {list(layers)}. Pass the "
            "same ones again, or pass fit.model to estimate a new mean."
        )
    asked = options.mean_model(raster.grid, trend, needed)
    same = asked.exponents == mean.exponents and (asked.constant == mean.constant or mean.contrasts)
    if trend is not options.DEFAULT_TREND and not same:
        raise ValueError(
            f"trend={trend!r} differs from the Fit's, whose mean has the terms {list(mean.names)}. "
            "Leave trend= out, or pass fit.model to estimate a new mean."
        )
    spec = dataclasses.replace(options.spec_of(raster, trend, needed), mean=mean)
    return RasterStack(raster, {name: layers[name] for name in needed}, spec)


def resolve(
    raster: Raster,
    model: AnyModel,
    trend: str | None,
    covariates: Covariates,
    progress: bool | None,
    candidates: Callable[[ModelSpec], Sequence[Family]] = default_families,
    *,
    fills: bool = False,
) -> ResolvedModel:
    """Fit the raster if `model` asks for that; check a given model against it otherwise.

    A call that `fills` needs no model for a constant raster.
    """
    if isinstance(model, Fit):
        require_same_cells("Fit", model._dims, model._info.cell_size, raster.grid)
        if raster.transform.is_identity:  # the caller has no options of its own for that
            raster = raster.transformed(model._transform)
        stack, fit = _stack_for(model, raster, trend, covariates), _along_stack(model, raster)
        return ResolvedModel(stack, fit if raster.lazy else fit.compute())
    if isinstance(model, JointFit):
        raise TypeError("This function takes the model of each slice, not a JointFit. Pass a Fit.")
    if not isinstance(model, Family | Model | None):
        raise TypeError(
            f"model={model!r} is not valid. Pass None, a family such as xl.RSD(2, 2), a Model or a "
            "Fit."
        )
    stack = RasterStack.of(raster, trend, covariates)
    if isinstance(model, Model):
        model._on(raster.grid.dims)
        return ResolvedModel(stack, model)
    families = candidates(stack.spec) if model is None else [model]
    try:
        fit = fit_slices(
            stack, [Estimator(family, hasty=True) for family in families], progress, quiet=True
        )
    except ConstantError:
        if not fills:
            raise
        return ResolvedModel(stack, None)
    return ResolvedModel(stack.for_families(families), fit)
