"""Read the options that say where to work: `where=`, `max_gap=`, and the mask of an area."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from xrlattice.core.geometry import wraps_of
from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array
from xrlattice.labelled.inputs import options
from xrlattice.labelled.raster.decode import Meaning, read_values
from xrlattice.labelled.raster.read import Layer, Raster, read_raster
from xrlattice.models.observations.frame import WHERE
from xrlattice.tiling import gap_sizes


def read_masks(raster: Raster, where: Any, max_gap: Any = None) -> dict[str, Layer]:
    layer = None if where is None else raster.align(where, "where=", Meaning.mask)
    if max_gap is None or max_gap == math.inf:
        return {} if layer is None else {WHERE: layer}
    most = options.whole_number("max_gap", max_gap, 0)
    gaps = (raster.unscreened or raster.values).decoded().isnull()
    allowed = gaps.copy(
        data=gap_sizes.outside_large_gaps(gaps.data, wraps_of(raster.grid.boundary), most)
    )
    if layer is not None:
        allowed = allowed.copy(
            data=allowed.data & (layer.decoded(checked=True).fillna(0) != 0).data
        )
    return {WHERE: Layer(*read_values(xr.DataArray(allowed), "max_gap=", Meaning.mask))}


def read_area(mask: ArrayLike, dims: Sequence[str]) -> tuple[Array, tuple[Hashable, ...]]:
    """Read the mask of an area as oriented weights that sum to one, and return them and their dims.

    The weights are cut to their bounding box. `dims` are those of the model.
    """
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
