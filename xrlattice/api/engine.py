"""Run a kriging task over a raster: at once if it is in memory, as a dask graph if it is lazy."""

from __future__ import annotations

from typing import Any

import numpy as np

from xrlattice.api.priors import ModelLike, Priors, is_tiled
from xrlattice.api.slices import map_slices, over_stack
from xrlattice.families.base import Array
from xrlattice.numerics.alerts import require_memory
from xrlattice.numerics.grid_covariance import GridCovariance
from xrlattice.numerics.tasks import Task
from xrlattice.parallel import graphs
from xrlattice.parallel.overview import Context
from xrlattice.parallel.regions import MAX_SOLVE_CELLS, Regions
from xrlattice.parallel.tiles import Index
from xrlattice.raster.read import Layer, Raster


def require_memory_for(raster: Raster, model: ModelLike, layers: int, what: str) -> None:
    """Refuse work that cannot fit in memory, before any of it is done."""
    ndim = len(raster.grid.shape)
    in_parts = raster.lazy or is_tiled(model)
    cells = min(raster.n_cells, MAX_SOLVE_CELLS) if in_parts else raster.n_cells
    size = GridCovariance.bytes_per_cell(ndim) * cells + 24 * layers * (
        cells if raster.lazy else raster.source.size
    )
    remedy = (
        "Ask for fewer at a time."
        if raster.lazy
        else "Open the raster with chunks=, or call .chunk(), so that it is done in parts."
    )
    require_memory(size, f"{what} {raster.source.size:,} cells", remedy)


def run(
    priors: Priors,
    task: Task,
    title: str,
    progress: bool | None,
    *,
    where: Layer | None = None,
    max_distance: float | None = None,
    zones: Layer | None = None,
    dtype: Any = float,
) -> Any:
    """The task's outputs over (output, *stack, *lattice) in stored order.

    Work in parts keeps them as `dtype`, to save memory.
    """
    study, raster = priors.study, priors.study.raster
    extras = [layer for layer in (where, zones) if layer is not None]
    layers = [raster.values, *study.covariates.values(), *extras]
    bounds = (
        priors.tile_bounds
        if priors.tiled
        else Regions.default_bounds(raster.grid.shape, whole=not raster.lazy)
    )
    regions = Regions(
        study.frame(extras),
        task,
        bounds,
        priors.tiled,
        where is not None,
        zones is not None,
        max_distance,
        strict=raster.n_slices == 1 and not raster.lazy and not priors.tiled,
    )
    n_stack = len(raster.stack_dims)

    def solve(index: Index) -> Array:
        arrays = [layer.stored_slice(index) for layer in layers]
        context = Context(priors.models(index, compute=True))
        return regions(index, (0,) * len(bounds), arrays, context)

    if raster.lazy or priors.tiled:
        chunks = None if task.summed else raster.values.stored.chunks
        models = [priors.models(index) for index in raster.indices()]
        arrays = [layer.stored.data for layer in layers]
        result = regions.graph(title, arrays, models, dtype, chunks and chunks[n_stack:])
        if not raster.lazy:
            result = graphs.compute(result, progress, title)
    else:
        result = over_stack(raster, map_slices(raster, solve, progress, title))
    return np.moveaxis(result, n_stack, 0)
