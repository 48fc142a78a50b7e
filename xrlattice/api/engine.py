"""Run a task over every slice of a raster."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from xrlattice.api.priors import Priors
from xrlattice.api.slices import map_slices
from xrlattice.families.base import Array
from xrlattice.numerics.alerts import require_memory
from xrlattice.numerics.estimate import require_cells
from xrlattice.numerics.grid_covariance import GridCovariance
from xrlattice.numerics.kriging import Kriging
from xrlattice.numerics.tasks import Task, distance_to_data
from xrlattice.raster.read import Index, Layer, Raster

CHUNK_REMEDY = "Open the raster with chunks= (or call .chunk()), so that it is done in parts."


def require_room(raster: Raster, layers: int, what: str) -> None:
    """Refuse eager work that cannot fit in memory, before any of it is done."""
    if not raster.lazy:
        size = GridCovariance.bytes_needed(raster.grid.shape) + 24 * layers * raster.source.size
        require_memory(size, f"{what} {raster.source.size:,} cells", CHUNK_REMEDY)


def fillable_cells(
    observed: Array, allowed: Array | None, max_distance: float | None, wraps: tuple[bool, ...]
) -> Array:
    fillable = ~observed if allowed is None else ~observed & (np.nan_to_num(allowed) != 0)
    if max_distance is not None and fillable.any():
        fillable &= distance_to_data(observed, wraps, max_distance) <= max_distance
    return fillable


def run(
    priors: Priors,
    task: Task,
    where: Layer | None,
    max_distance: float | None,
    progress: bool | None,
    title: str,
) -> Any:
    """The task's layers over (layer, *stack, *oriented lattice). NaN where it had no work."""
    study, raster = priors.study, priors.study.raster
    periods = study.setting.periods(raster.grid.shape)
    out = np.full((task.layers, *raster.stack_shape, *raster.grid.shape), np.nan)

    def solve(index: Index) -> None:
        prior, origin = priors.at(index)
        if prior is None:
            return
        system = Kriging(
            *dataclasses.replace(study, trend_origin=origin).whole(index), prior, periods
        )
        require_cells(system.n_obs, 1)
        allowed = None if where is None else where.read(index)
        wraps = tuple(period is not None for period in periods)
        targets = task.targets(
            system.observed, fillable_cells(system.observed, allowed, max_distance, wraps)
        )
        if targets.any():
            system.require_covariates(targets)
            for layer, values in zip(out[:, *index], task(system, targets, index), strict=True):
                np.copyto(layer, values, where=targets)

    map_slices(raster, solve, progress, title)
    return out
