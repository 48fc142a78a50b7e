"""Run a kriging task over a raster: at once if it is in memory, as a dask graph if it is lazy."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from xrlattice.core.resources import require_memory
from xrlattice.covariance.grid import GridCovariance
from xrlattice.drivers.stack import RasterStack
from xrlattice.fill.calibrate import Calibrator
from xrlattice.fill.models import ModelLike, ResolvedModel, is_tiled
from xrlattice.fill.overview import OverviewSolution
from xrlattice.fill.single import MAX_SOLVE_CELLS, REGION_CELLS, TiledFill, region_bounds
from xrlattice.fill.tasks import Task
from xrlattice.fill.zone_sums import ZoneSums
from xrlattice.fitting import pooled
from xrlattice.inputs.zones import Zones
from xrlattice.observations.areas import CellAreas
from xrlattice.observations.frame import VALUES
from xrlattice.raster.read import Layer, Raster
from xrlattice.tiling import dask_graphs
from xrlattice.tiling.run import run_job
from xrlattice.tiling.subsample import CountCells, window_shape
from xrlattice.tiling.tiles import Tiling

# The overview of a larger slice would keep under one cell in 500 along each dim.
MAX_LAZY_CELLS = 2**38
# A result in float64, with two copies of it on the way.
RESULT_BYTES = 24
USE_CHUNKS = "Open the raster with chunks=, or call .chunk(), so that it is done in parts."


class Limits(NamedTuple):
    """Which gaps to fill and how closely. For totals, the cells' areas and overlapping zones."""

    masks: dict[str, Layer] | None = None
    max_distance: float | None = None
    tolerance: float | None = None
    areas: CellAreas | None = None
    zones: Zones | None = None
    repair: bool = False


def require_memory_for(raster: Raster, model: ModelLike, layers: int, what: str) -> None:
    """Refuse work that cannot fit in memory, before any of it is done."""
    if raster.lazy and raster.n_cells > MAX_LAZY_CELLS:
        raise ValueError(
            f"{what} a slice of {raster.n_cells:,} cells is too much for one graph: the limit is "
            f"{MAX_LAZY_CELLS:,}. Work on it in parts, such as scene by scene."
        )
    ndim = len(raster.grid.shape)
    in_parts = raster.lazy or is_tiled(model)
    cells = min(raster.n_cells, MAX_SOLVE_CELLS) if in_parts else raster.n_cells
    size = GridCovariance.bytes_per_cell(ndim) * cells + RESULT_BYTES * layers * (
        cells if raster.lazy else raster.source.size
    )
    remedy = "Ask for fewer at a time." if raster.lazy else USE_CHUNKS
    require_memory(size, f"{what} {raster.source.size:,} cells", remedy)


def _calibrated(stack: RasterStack, job: TiledFill, contexts: list[Any]) -> list[Any]:
    raster, layers = stack.raster, stack.layers
    decoders = {name: layer.decode_quietly for name, layer in layers.items()}
    calibrator = Calibrator(
        stack.frame, job.bounds, job.tolerance, decoders, raster.n_slices >= pooled.MIN_UNITS
    )

    call: Any = calibrator.on_demand
    if raster.lazy:
        call = functools.partial(dask_graphs.delayed, calibrator.at_once)
    return [
        call(context, *calibrator.stored(layers, index, lazy=raster.lazy))
        for index, context in zip(raster.indices(), contexts, strict=True)
    ]


def _contexts(resolved: ResolvedModel, job: TiledFill) -> list[Any]:
    """For each slice, what its windows share. They are tasks if the raster is lazy."""
    raster = resolved.stack.raster
    models = [resolved.models(index) for index in raster.indices()]
    call: Any = (
        dask_graphs.delayed if raster.lazy else lambda function, *arguments: function(*arguments)
    )
    if job.tiling.count == 1:
        return [call(OverviewSolution, each) for each in models]
    models = list(map(dask_graphs.as_task, models)) if raster.lazy else models
    overview = job.overview
    coarse = run_job(overview, resolved.stack.layers, lazy=raster.lazy, contexts=models)
    return [
        call(overview.context, index, each, *(array[index] for array in coarse.values()))
        for index, each in zip(raster.indices(), models, strict=True)
    ]


def run_fill(
    job: TiledFill,
    stack: RasterStack,
    limits: Limits,
    contexts: list[Any] | None,
    progress: bool | None,
) -> Mapping[str, Any]:
    """The task's results, each over (*its own dims, *stack, *lattice) in stored order.

    With zones that overlap they are the sums of each, which stand along a last dim instead.
    """
    raster = stack.raster
    chunks = None if job.task.summed else raster.values.stored.chunks
    return run_job(
        job if limits.zones is None else ZoneSums(job, limits.zones),
        {**stack.raw_layers, **(limits.masks or {})},
        lazy=raster.lazy,
        contexts=contexts,
        chunks=chunks and chunks[-job.tiling.ndim :],
        dtype=raster.dtype if job.narrow else float,
        progress=progress,
    )


def run(
    resolved: ResolvedModel, task: Task, title: str, limits: Limits, progress: bool | None
) -> Mapping[str, Any]:
    """Each slice with its own model."""
    stack, raster, tiled = resolved.stack, resolved.stack.raster, resolved.tiled
    bounds = (
        resolved.tile_bounds if tiled else region_bounds(raster.grid.shape, whole=not raster.lazy)
    )
    job = TiledFill(
        title,
        stack.frame,
        task,
        bounds,
        tiled,
        limits.max_distance,
        limits.tolerance or 0.0,
        limits.areas,
        limits.repair,
    )
    contexts = _contexts(resolved, job)
    contexts = _calibrated(stack, job, contexts) if task.adaptive else contexts
    return run_fill(job, stack, limits, contexts, progress)


def has_gaps(raster: Raster, masks: dict[str, Layer]) -> bool:
    """Whether there is anything to fill."""
    shape = raster.grid.shape
    job = CountCells(Tiling.of_blocks(shape, window_shape(shape, REGION_CELLS)))
    layers = {VALUES: raster.values, **masks}
    return bool(run_job(job, layers, lazy=raster.lazy)["fillable"].any())
