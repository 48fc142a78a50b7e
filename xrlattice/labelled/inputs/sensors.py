"""Joint covariates on a coarser grid of their own."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.joint.ground.sensor_view import LABEL_BASE
from xrlattice.labelled.inputs.other_grids import CoarseGrid
from xrlattice.labelled.inputs.times import times_along
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import lattice_dims, role_of
from xrlattice.labelled.raster.place import place_of, with_grid_mapping
from xrlattice.labelled.raster.read import Raster, read_raster
from xrlattice.models.observations.footprints import GridMap
from xrlattice.tiling import dask_graphs

# Cells that are not so many times as wide are another grid of the same resolution.
_LEAST_RATIO = 1.4


def along_time(covariate: xr.DataArray, data: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Give the name of the data's time dim to a covariate's own dim of dates."""
    own = [d for d in covariate.dims if d not in data.dims and covariate[d].dtype.kind == "M"]
    return (
        covariate.rename({own[0]: dim})
        if len(own) == 1 and dim not in covariate.coords
        else covariate
    )


def coarse_grid(raster: Raster, covariate: Any, name: Hashable) -> CoarseGrid | None:
    """Return how a covariate lies on the raster, or None unless it has a coarser grid."""
    if not isinstance(covariate, xr.DataArray) or len(raster.grid.dims) != 2:
        return None
    if sum(role_of(covariate, dim) in ("x", "y") for dim in covariate.dims) < 2:
        return None
    own, place = place_of(with_grid_mapping(covariate)), place_of(raster.source, raster.grid.dims)
    if own is None or place is None:
        return None
    if own.sizes == place.sizes and np.allclose(
        np.abs(own.matrix[:, :2]), np.abs(place.matrix[:, :2]), 0.1
    ):
        return None
    coarse = read_raster(covariate, lattice_dims(covariate, None), "plane")
    grid = CoarseGrid.of(coarse, raster, (f"The covariate {name!r}", "the data"))
    return grid if grid.grid_map.ratios.min() >= _LEAST_RATIO else None


def require_shared_time(
    covariate: xr.DataArray, data: xr.DataArray, dim: Hashable, name: Hashable
) -> None:
    own, of_data = times_along(covariate, dim), times_along(data, dim)
    if own and of_data and own[1] == of_data[1]:
        step = np.ptp(of_data[0]) / max(len(of_data[0]) - 1, 1)
        if own[0].max() < of_data[0].min() - step or own[0].min() > of_data[0].max() + step:
            first, last = covariate[dim].values[[0, -1]]
            raise ValueError(
                f"The covariate {name!r} runs from {first} to {last}, and does not overlap the "
                "data in time. Pass the dates that the data has."
            )


def _labels(grid_map: GridMap, rows: Array, columns: Array) -> Array:
    flat = grid_map.labels(rows[:, None] + 0.5, columns + 0.5)
    row, column = np.divmod(flat, grid_map.shape[1])
    return np.where(flat < 0, np.nan, row * LABEL_BASE + column)


def _repeated(values: Array, labels: Array) -> Array:
    rows, columns = np.divmod(np.nan_to_num(labels).astype(np.int64), LABEL_BASE)
    return np.where(np.isnan(labels), np.nan, values[..., rows, columns])


def on_fine_grid(raster: Raster, grid: CoarseGrid) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the value and the label of the coarse cell in which each fine one lies."""
    coarse, dims = grid.coarse, raster.grid.dims
    chunks = raster.values.stored.chunksizes
    places = [
        xr.Variable(dim, np.arange(size)[flip]).chunk({dim: chunks[dim]})
        if chunks
        else xr.Variable(dim, np.arange(size)[flip])
        for dim, size, flip in zip(dims, raster.grid.shape, raster.grid.flips, strict=True)
    ]
    labels = xr.apply_ufunc(
        lambda rows, columns: _labels(grid.grid_map, rows.ravel(), columns.ravel()),
        *places, dask="parallelized", output_dtypes=[float],
    )  # fmt: skip
    values = grid.arranged(coarse.values.decoded(checked=True).astype(coarse.dtype).data)
    if chunks:
        repeated = dask_graphs.with_whole_slices(_repeated, values, labels.data)
    else:
        repeated = _repeated(np.asarray(values), labels.data)
    coords = label.coords_without(coarse.source, coarse.grid.dims, mapped=False)
    return xr.DataArray(repeated, coords, (*coarse.stack_dims, *dims)), xr.DataArray(labels)
