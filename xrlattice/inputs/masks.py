"""The rasters that say where to work: `where=`, `zones=` and the mask of an area."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array
from xrlattice.raster.decode import Meaning
from xrlattice.raster.read import Layer, Raster, read_raster
from xrlattice.tiling import reduce
from xrlattice.tiling.fill import REGION_CELLS
from xrlattice.tiling.frame import VALUES, WHERE
from xrlattice.tiling.run import run_job
from xrlattice.tiling.subsample import CountCells, window_shape
from xrlattice.tiling.tiles import Tiling


def read_masks(raster: Raster, where: Any) -> dict[str, Layer]:
    return {} if where is None else {WHERE: raster.align(where, "where=", Meaning.mask)}


def read_zones(raster: Raster, zones: Any) -> tuple[Layer, Any, Array]:
    """The layer, its values on the lattice, and the labels that occur."""
    layer = raster.align(zones, "zones=", Meaning.labels)
    if layer.stored.size != raster.n_cells or "zone" in raster.source.dims:
        raise ValueError(
            "zones= must be one raster of labels on the lattice dims, and the data must have no "
            "dim 'zone'. Select one slice of the labels, or rename that dim."
        )
    values = layer.decoded(checked=True).data[*[0] * len(raster.stack_dims), ...]
    labels = reduce.distinct_values(values)
    if not len(labels):
        raise ValueError("zones= has no labels: every cell is missing. Check its nodata value.")
    if np.abs(labels).max() >= 2**53:
        raise ValueError(
            f"The zone label {labels.max():.0f} is too large: the limit is 2**53. Renumber the "
            "zones."
        )
    return layer, values, labels


def read_area(mask: ArrayLike, dims: Sequence[str]) -> tuple[Array, tuple[Hashable, ...]]:
    """Oriented weights that sum to one, cut to their box, and their dims. `dims` are a model's."""
    labelled = mask if isinstance(mask, xr.DataArray) else xr.DataArray(np.asarray(mask))
    by_name = isinstance(mask, xr.DataArray) and len(dims) == 2
    raster = read_raster(labelled, None if by_name else labelled.dims, "plane", Meaning.mask)
    if raster.n_slices > 1:
        raise ValueError(
            f"The mask has the dims {labelled.dims}, and the model has {dims}. Select one slice."
        )
    weights = np.nan_to_num(
        raster.values.decoded().values.reshape(raster.grid.shape)[raster.grid.flips]
    )
    if weights.min() < 0 or not weights.any():
        raise ValueError("The mask must be true, or positive, somewhere, and negative nowhere.")
    weights = weights[scipy.ndimage.find_objects((weights > 0).astype(np.int8))[0]]
    require_memory(
        weights.size * 40 * 2**weights.ndim,
        f"A mask of shape {weights.shape}",
        "Coarsen it, and use aggregate() for the model.",
    )
    return weights / weights.sum(), raster.grid.dims


def has_gaps(raster: Raster, masks: dict[str, Layer]) -> bool:
    """Whether there is anything to fill."""
    shape = raster.grid.shape
    job = CountCells(Tiling.of_blocks(shape, window_shape(shape, REGION_CELLS)))
    layers = {VALUES: raster.values, **masks}
    return bool(run_job(job, layers, lazy=raster.lazy)["fillable"].any())
