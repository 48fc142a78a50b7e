"""Turn `model=` into a model of each slice or stack: fit one, or match a given one to the data."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import ConstantError, NoModelError, Status
from xrlattice.core.types import Array, Index
from xrlattice.drivers.fit import fit_slices
from xrlattice.drivers.stack import RasterStack
from xrlattice.estimators.lattice import Estimator
from xrlattice.families.family import Family
from xrlattice.fill.call import AnyModel
from xrlattice.fitting.shortlist import default_families
from xrlattice.inputs import options
from xrlattice.inputs.joint import Joint, JointRaster, is_joint, joint_names, read_joint
from xrlattice.inputs.options import Covariates
from xrlattice.joint.model import PeriodModel
from xrlattice.kriging.field_model import FieldModel
from xrlattice.kriging.tile_models import COLUMNS, TileModels
from xrlattice.observations.spec import ModelSpec
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary, Grid
from xrlattice.raster.read import Raster, read_raster
from xrlattice.results.fit import Fit
from xrlattice.results.joint_fit import JointFit
from xrlattice.results.joint_table import labels_of
from xrlattice.results.model import Model
from xrlattice.results.table import FIELDS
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
        """A field of the Fit for one slice, over (*tiles, *its own dims)."""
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
        """A slice's `TileModels`, or its `Status`: a task if the Fit is lazy, unless `compute`."""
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
        """The one model of a slice, and the origin of its trend."""
        models = self.models(index, compute=True)
        if isinstance(models, Status):
            raise NoModelError(
                f"The Fit has no model there: its status is {models.name!r}.", models
            )
        return models.at((0,) * len(self.stack.origin))


def _along_stack(fit: Fit, raster: Raster) -> Fit:
    """The fits in the order of the raster's slices."""
    data = raster.source
    for dim, size in fit._sizes.items():
        if dim in fit._map_dims:
            continue
        if dim in data.coords and dim in fit._table.indexes and dim not in raster.grid.dims:
            if data[dim].ndim and fit._table.indexes[dim].equals(data.indexes[dim]):
                continue
            if (found := positions(fit._table.indexes[dim], data[dim].values, dim)) is not None:
                fit = fit.isel({dim: found if data[dim].ndim else found[0]})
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
    """The raster under the Fit's own mean model."""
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


def require_same_cells(
    kind: str, dims: tuple[str, ...], cell_size: Sequence[float], grid: Grid
) -> None:
    """`kind` names the class of the fit."""
    if len(dims) != len(grid.dims):
        raise ValueError(
            f"The {kind} has the lattice dims {dims}, but the data has {grid.dims}. They "
            "match by position, so pass dims= to name as many."
        )
    if dims != grid.names and set(dims) == set(grid.names):
        raise ValueError(
            f"The {kind} has the lattice dims {dims}, but here they are {grid.names}. They match "
            f"by position, so pass dims={dims}."
        )
    others = ", derive a model with fit.model.aggregate(), or pass fit.model to insist"
    others *= kind == "Fit"
    for axis, ours, theirs in zip(grid.axes, grid.cell_size, cell_size, strict=True):
        # Rounded coordinates blur the step of a short axis.
        if axis.size > 1 and abs(ours / theirs - 1) > min(0.01 + 0.5 / axis.size, 0.1):
            raise ValueError(
                f"The {kind} is for a cell size of {theirs:.6g} along {axis.dim!r}, but the data's "
                f"is {ours:.6g}. Fit this raster{others}."
            )


def positions(labels: Any, wanted: Array, dim: Hashable) -> list[int] | None:
    """Where each wanted label stands among the Fit's, if all do. Repeats match in their order."""
    places = collections.defaultdict(list)
    for place, name in enumerate(labels):
        places[name].append(place)
    names = list(pd.Index(wanted.reshape(-1)))
    for name, count in collections.Counter(names).items():
        if len(places[name]) not in (0, 1, count):
            raise ValueError(
                f"The Fit has {len(places[name])} fits for {dim}={name}, and the data has {count} "
                "such slices, so they cannot be matched. Pick the fits with fit.isel()."
            )
    turns = {name: itertools.cycle(found) for name, found in places.items()}
    return [next(turns[name]) for name in names] if all(places[name] for name in names) else None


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
