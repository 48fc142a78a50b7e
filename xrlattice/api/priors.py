"""Turn the `model=` argument into a model of each slice."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from xrlattice.api import options
from xrlattice.api.fit import fit_study
from xrlattice.api.fit_result import Fit
from xrlattice.api.model import Model
from xrlattice.api.options import Covariates
from xrlattice.api.problems import Study
from xrlattice.families.base import Array, Family
from xrlattice.numerics.choose import default_families
from xrlattice.numerics.kriging import Prior
from xrlattice.numerics.methods import Estimator
from xrlattice.numerics.status import Status
from xrlattice.raster.read import Index, Raster

ModelLike = Family | Model | Fit | None


@dataclasses.dataclass(frozen=True)
class Priors:
    """A study with its `Model`, or with a `Fit` whose table is laid out along the stack dims."""

    study: Study
    source: Model | Fit

    @property
    def family(self) -> Family:
        return self.source.family

    @property
    def tiled(self) -> bool:
        return isinstance(self.source, Fit) and bool(self.source._map_dims)

    def table(self, index: Index) -> xr.Dataset:
        """The rows of a `Fit` for one slice."""
        assert isinstance(self.source, Fit)
        position = dict(zip(self.study.raster.stack_dims, index, strict=True))
        return self.source._table.isel(position, missing_dims="ignore")

    def at(self, index: Index) -> tuple[Prior | None, Array]:
        """The model of a slice, None if it has none, and the origin of its trend."""
        mean, ndim = self.study.setting.mean, len(self.study.setting.dims)
        if isinstance(self.source, Model):
            return Prior(self.source._on(self.study.setting.dims), mean), self.study.origin
        row = self.table(index).compute()
        if row["status"] > Status.not_converged:
            return None, self.study.origin
        covariance = row["mean_covariance"].values if mean.names else np.zeros((0, 0))
        return Prior.from_row(self.family, ndim, mean, row["params"].values, covariance), row[
            "trend_origin"
        ].values


def _require_same_cells(fit: Fit, raster: Raster) -> None:
    grid = raster.grid
    if len(fit._dims) != len(grid.dims):
        raise ValueError(
            f"The Fit has the lattice dims {fit._dims}, but the data has {grid.dims}. They match by "
            "position, so pass dims= to name as many."
        )
    for axis, ours, theirs in zip(grid.axes, grid.cell_size, fit._info.cell_size, strict=True):
        # Rounded coordinates blur the step of a short axis.
        if axis.size > 1 and abs(ours / theirs - 1) > min(0.01 + 0.5 / axis.size, 0.1):
            raise ValueError(
                f"The Fit is for a cell size of {theirs:.6g} along {axis.dim!r}, but the data's is "
                f"{ours:.6g}. Fit this raster, derive a model with fit.model.aggregate(), or pass "
                "fit.model to insist."
            )


def _along_stack(fit: Fit, raster: Raster) -> Fit:
    """The fits in the order of the raster's slices."""
    data = raster.source
    for dim, size in fit._sizes.items():
        if dim in fit._dims and fit._info.tiles:
            continue
        if dim in data.coords and dim in fit._table.indexes and dim not in raster.grid.dims:
            if data[dim].ndim and fit._table.indexes[dim].equals(data.indexes[dim]):
                continue
            if np.isin(data[dim].values, fit._table[dim].values).all():
                fit = fit.sel({dim: data[dim].values})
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


def _study_for(fit: Fit, raster: Raster, trend: str | None, covariates: Covariates) -> Study:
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
    if trend != "constant" and asked.exponents != mean.exponents:
        raise ValueError(
            f"trend={trend!r} differs from the Fit's, whose mean has the terms {list(mean.names)}. "
            "Leave trend= out, or pass fit.model to estimate a new mean."
        )
    setting = dataclasses.replace(options.setting_of(raster.grid, trend, needed), mean=mean)
    return Study(raster, {name: layers[name] for name in needed}, setting)


def resolve(
    raster: Raster,
    model: ModelLike,
    trend: str | None,
    covariates: Covariates,
    progress: bool | None,
    candidates: Callable[[int], Sequence[Family]] = default_families,
) -> Priors:
    """Fit the raster if `model` asks for that; check a given model against it otherwise."""
    if isinstance(model, Fit):
        _require_same_cells(model, raster)
        return Priors(_study_for(model, raster, trend, covariates), _along_stack(model, raster))
    if not isinstance(model, Family | Model | None):
        raise TypeError(
            f"model={model!r} is not valid. Pass None, a family such as xl.RSD(2, 2), a Model or a Fit."
        )
    study = Study.of(raster, trend, covariates)
    if isinstance(model, Model):
        model._on(raster.grid.dims)
        return Priors(study, model)
    families = candidates(len(raster.grid.dims)) if model is None else [model]
    fit = fit_study(study, [Estimator(family) for family in families], progress)
    return Priors(_study_for(fit, raster, "constant", covariates), fit)
