"""`downscale`: a coarse raster on a finer grid, with errors."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.exceptions import Status
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.noise import Noise, with_noise, without_unknown_cells
from xrlattice.labelled.inputs.options import Covariates
from xrlattice.labelled.inputs.other_grids import CoarseGrid
from xrlattice.labelled.inputs.transform import Bounds, level_of
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import lattice_dims
from xrlattice.labelled.raster.place import with_grid_mapping
from xrlattice.labelled.raster.read import Raster, read_raster
from xrlattice.labelled.results.fit import Fit
from xrlattice.labelled.results.model import Model
from xrlattice.models.families.family import Family
from xrlattice.pipeline.fill import units
from xrlattice.pipeline.fill.downscale import REGION_CELLS, Downscale
from xrlattice.pipeline.fill.models import ModelLike
from xrlattice.pipeline.fit.choose_transform import transform_for
from xrlattice.pipeline.fit.matching import require_same_cells
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.scoring.predictive import DEFAULT_LEVEL
from xrlattice.tiling import dask_graphs
from xrlattice.tiling.run import run_job


def downscale(
    data: xr.DataArray,
    like: xr.DataArray,
    model: ModelLike = None,
    *,
    covariates: Covariates = None,
    trend: str | None = "constant",
    how: str = "mean",
    noise: Noise = None,
    bounds: Bounds = None,
    transform: str | None = None,
    level: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Predict the cells of a finer grid, whose means over the coarse cells are the data.

    Parameters
    ----------
    data : DataArray
        The coarse raster. Each slice along its other dims is done by itself.
    like : DataArray
        A raster on the fine grid, whose values are not used. It may have another CRS, and its
        cells need not nest in the coarse ones.
    model : None, Family, Model or Fit
        The model of the fine field. By default a power law is fitted to the coarse cells. The
        errors of a fitted model follow the local roughness, and allow for unseen scales.
    covariates : Dataset or mapping of rasters, optional
        Rasters on the fine grid that explain the data, such as elevation. Where one is missing,
        the result is too.
    trend : {"constant", "linear", "quadratic"}
    how : {"mean", "sum"}
        What a coarse value is of its fine cells.
    noise : float or DataArray, optional
        The standard deviation of each coarse value's error. The means then hold only within it.
    bounds, transform, level
        As for `krige`. They apply to the fine cells.
    progress : bool, optional

    Returns
    -------
    Dataset
        `prediction` and `std_error` on the grid of `like`, with NaN beyond the coarse raster. With
        an interval, also `lower` and `upper`. It is lazy if any input is.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.PowerRSD(1, power=2), alpha={(1, 0): 0.24, (0, 1): 0.24})
    >>> fine = model.simulate((32, 32), seed=0).assign_coords(y=range(32), x=range(32))
    >>> coarse = fine.coarsen(y=4, x=4).mean()
    >>> found = coarse.lattice.downscale(fine, model).prediction
    >>> bool(abs(found.coarsen(y=4, x=4).mean() - coarse).max() < 1e-5)
    True
    """
    return _downscale(**locals())


def _fine_raster(coarse: Raster, like: xr.DataArray, *, lazy: bool) -> Raster:
    """Return a blank raster with the stack of the `coarse` one, on the grid of `like`."""
    if not isinstance(like, xr.DataArray):
        raise TypeError(f"like is a {type(like).__name__}. Pass a DataArray on the fine grid.")
    like, source = with_grid_mapping(like), coarse.source
    lattice = lattice_dims(like, None)
    others = [dim for dim in like.dims if dim not in lattice]
    coords = label.coords_without(source, coarse.grid.dims, mapped=False)
    coords |= label.coords_without(like, others, mapped=True)
    sizes = {d: source.sizes[d] for d in coarse.stack_dims} | {d: like.sizes[d] for d in lattice}
    blank: Any = np.broadcast_to(np.zeros((), coarse.dtype), tuple(sizes.values()))
    if lazy:
        chunks = [1 if d not in lattice else like.chunksizes.get(d, 1024) for d in sizes]
        blank = dask_graphs.zeros(blank.shape, blank.dtype, chunks)
    fine = xr.DataArray(
        blank, {k: v for k, v in coords.items() if set(v.dims) <= set(sizes)}, list(sizes)
    )
    return read_raster(fine, lattice, "plane")


def _model_of(model: ModelLike, fine: Raster) -> Any:
    if isinstance(model, Fit):
        require_same_cells("Fit", model._dims, model._info.cell_size, fine.grid)
        model = model.model
    if not isinstance(model, Model | Family | None):
        raise TypeError(f"model={model!r} is not valid. Pass None, a family, a Model or a Fit.")
    return model._on(fine.grid.dims) if isinstance(model, Model) else model


def _downscale(
    data: xr.DataArray,
    like: xr.DataArray,
    model: ModelLike,
    covariates: Covariates,
    trend: str | None,
    how: str,
    noise: Noise,
    bounds: Bounds,
    transform: str | None,
    level: float | None,
    progress: bool | None,
    region_cells: int = REGION_CELLS,
) -> xr.Dataset:
    options.one_of("how", how, ["mean", "sum"])
    options.one_of("trend", trend, ["constant", "linear", "quadratic"])
    level, coarse = level_of(level), read_raster(data, None, "plane")
    if noise is not None:
        coarse = read_raster(without_unknown_cells(coarse, noise), None, "plane")
    given = [like, *(covariates.values() if hasattr(covariates, "values") else ())]  # type: ignore[union-attr]
    lazy = coarse.lazy or any(getattr(raster, "chunks", None) for raster in given)
    fine = _fine_raster(coarse, like, lazy=lazy)
    grid = CoarseGrid.of(coarse, fine, ("The data", "like"))
    ratios = grid.grid_map.ratios
    if ratios.min() < 0.999 or ratios.max() < 1.001:
        raise ValueError(
            "The cells of like are {:.3g} × {:.3g} times those of the data, and must be smaller. "
            "Pass a finer raster, or go to a coarser grid with aggregate().".format(*1 / ratios)
        )
    if isinstance(model, Fit) and transform is None and bounds is None:
        bounds, transform = model.bounds, model.transform
    # The bounds are those of the fine cells, and so of the coarse cells' means.
    means = coarse
    if how == "sum":
        sums = coarse.values.decoded() / ratios.prod()
        means = read_raster(label.on_grid(coarse, sums.data, None, {}), None, "plane")
    scale = transform_for(means, bounds, transform, stay_lazy=True)
    if how == "sum" and noise is not None:
        noise = noise / ratios.prod()
    variances = with_noise(means.transformed(scale), noise).noise
    stack = RasterStack.of(fine.transformed(scale), trend, covariates)
    job = Downscale(stack.frame, grid.grid_map, _model_of(model, fine), how == "sum", region_cells)
    values, call = coarse.values.decoded(checked=True).data, dask_graphs.caller(lazy)
    samples = [layer.decoded() for layer in stack.covariates.values()]
    contexts = [
        call(
            job.context,
            grid.arranged(values[index]),
            variances and grid.arranged(variances.slice_at(index).data),
            *(dask_graphs.taken(_at(sample, index), job.sample) for sample in samples),
        )
        for index in coarse.indices()
    ]
    if (
        not lazy
        and len(contexts) == 1
        and contexts[0].error
        and contexts[0].error.status != Status.constant
    ):
        raise contexts[0].error
    chunks = fine.values.stored.chunks
    outputs = run_job(
        job, stack.raw_layers, lazy=lazy, contexts=contexts, chunks=chunks and chunks[-2:],
        progress=progress,
    )  # fmt: skip
    outputs = {**outputs, "modelled": ~np.isnan(outputs["prediction"])}
    unit = label.units_of(data)
    about = {
        "prediction": label.inherited_attrs(data),
        "std_error": label.described("standard error of the prediction", unit),
        **label.interval_attrs(level or DEFAULT_LEVEL, unit),
    }
    fields = units.of_cells(outputs, scale, level, coarse.dtype)
    variables = {k: label.on_grid(fine, field, k, about[k]) for k, field in fields.items()}
    return xr.Dataset(variables, attrs=label.transform_attrs(stack.raster))


def _at(layer: xr.Variable, index: tuple[int, ...]) -> Any:
    return layer[*(i if n > 1 else 0 for i, n in zip(index, layer.shape, strict=False)), ...].data
