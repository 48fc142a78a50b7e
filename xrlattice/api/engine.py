"""Run a kriging task over a raster: at once if it is in memory, as a dask graph if it is lazy."""

from __future__ import annotations

from typing import Any

import numpy as np

from xrlattice.api.priors import Priors
from xrlattice.api.slices import map_slices
from xrlattice.families.base import Array
from xrlattice.numerics.alerts import require_memory
from xrlattice.numerics.grid_covariance import GridCovariance
from xrlattice.numerics.tasks import Task, Totals
from xrlattice.parallel import graphs
from xrlattice.parallel.overview import Context
from xrlattice.parallel.regions import MAX_WHOLE_CELLS, Regions
from xrlattice.raster.read import Index, Layer, Raster


def require_room(raster: Raster, model: Any, layers: int, what: str) -> None:
    """Refuse work that cannot fit in memory, before any of it is done."""
    ndim = len(raster.grid.shape)
    in_parts = raster.lazy or bool(getattr(model, "_map_dims", False))
    cells = min(raster.n_cells, MAX_WHOLE_CELLS) if in_parts else raster.n_cells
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
    if raster.lazy or priors.tiled:
        # Sums over blocks and zones are taken before any rechunking.
        chunks = (
            raster.values.stored.chunks if raster.lazy and not isinstance(task, Totals) else None
        )
        chunks = chunks and chunks[len(raster.stack_dims) :]
        models = [priors.models(index) for index in raster.indices()]
        result = regions.graph(
            title, [layer.stored.data for layer in layers], models, dtype, chunks
        )
        return np.moveaxis(
            result if raster.lazy else graphs.compute(result, progress, title),
            len(raster.stack_dims),
            0,
        )

    def solve(index: Index) -> Array:
        arrays = [layer.stored_slice(index) for layer in layers]
        return regions(
            index, (0,) * len(bounds), arrays, Context(priors.models(index, compute=True))
        )

    results = [r for r in map_slices(raster, solve, progress, title) if isinstance(r, np.ndarray)]
    stacked = np.stack(results, axis=1) if len(results) > 1 else np.asarray(results[0])
    return stacked.reshape(task.outputs, *raster.stack_shape, *raster.grid.shape)
