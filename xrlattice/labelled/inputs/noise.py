"""Read `noise=`: the known standard deviation of each observed value's error."""

from __future__ import annotations

import dataclasses
import functools
import math
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.labelled.inputs.variables import decoded
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.decode import Decoder, Meaning
from xrlattice.labelled.raster.read import Layer, Raster
from xrlattice.models.observations.transform import Transform
from xrlattice.tiling import dask_graphs

Noise = float | xr.DataArray | None

# So many cells along each dim, in the middle of a stack, tell its usual noise and roughness.
_SAMPLE_SIDE = 128
# A noise variance of up to so many times the median is a usual one.
_USUAL_RATIO = 4


def _aligned(raster: Raster, noise: Any) -> xr.Variable:
    """Return the deviations over the raster's stack and lattice, with any infinite ones."""
    if isinstance(noise, bool) or not (
        isinstance(noise, Real) or np.ndim(noise) or hasattr(noise, "dims")
    ):
        raise TypeError(f"noise={noise!r} is not valid. Pass a number, or a DataArray.")
    if not np.ndim(noise):
        return xr.Variable((), float(noise))
    values = raster.align(noise, "noise=", Meaning.labels)
    is_packed = isinstance(noise, xr.DataArray) and "scale_factor" in noise.attrs
    deviations = (raster.align(noise, "noise=") if is_packed else values).decoded()
    is_infinite = xr.Variable(
        values.stored.dims, raster.align(noise == math.inf, "noise=", Meaning.mask).stored.data
    )
    deviations = deviations.where(~is_infinite, math.inf)
    return deviations.squeeze([d for d in raster.stack_dims if deviations.sizes[d] == 1])


def without_unknown_cells(raster: Raster, noise: Noise) -> xr.DataArray:
    """Return the raster's data with gaps where the noise is infinite."""
    is_infinite = _aligned(raster, noise) == math.inf
    if is_infinite.chunks is None and not is_infinite.any():
        return raster.source
    sizes = raster.values.stored.sizes
    mask = label.on_grid(raster, is_infinite.set_dims(sizes).transpose(*sizes).data, None, {})
    data = decoded(raster.source)
    return label.with_data(data, data.variable.where(~mask.variable).data)


def _variances(transform: Transform, values: Array, deviations: Array) -> Array:
    """Return the noise variances on the model's scale, which are 0 in gaps."""
    observed = ~np.isnan(values)
    deviations = np.where(observed, deviations, 0)
    if (faulty := ~(deviations >= 0)).any():
        first = deviations[faulty][0]
        raise ValueError(
            f"noise= is {'missing' if np.isnan(first) else f'{first:g}'} at an observed cell, and "
            f"{faulty.sum():,} such cells have no standard deviation of 0 or more. Give each one, "
            "or infinity to make it a gap."
        )
    if transform.name is not None:
        low, high = transform.support
        moved = np.where(values + deviations <= high, values + deviations, values - deviations)
        deviations = np.nan_to_num(
            transform.forward(moved.clip(low, high)) - transform.forward(values)
        )
    return np.asarray(deviations**2)


def with_noise(raster: Raster, noise: Noise) -> Raster:
    """Return the raster with the layer of its noise variances, on the scale of its transform."""
    if noise is None:
        return raster
    values = raster.values.decoded()
    variances = xr.apply_ufunc(
        functools.partial(_variances, raster.transform),
        values,
        _aligned(raster, noise) if raster.lazy else _aligned(raster, noise).compute(),
        dask="parallelized",
        output_dtypes=[float],
    )
    decoder = Decoder.of_decoded("noise=", np.dtype(float))
    return dataclasses.replace(raster, noise=Layer(variances.transpose(*values.dims), decoder))


def _usual_limit(transform: Transform, values: Array, variances: Array) -> Array:
    observed = ~np.isnan(values)
    if not observed.any():
        return np.array(math.inf)
    steps = np.diff(transform.forward(values))
    roughness = np.nansum(steps**2) / max(np.isfinite(steps).sum(), 1)
    return np.asarray(_USUAL_RATIO * np.median(variances[observed]) + roughness)


def without_noisiest(raster: Raster, tolerance: float) -> Raster:
    """Return a stack that distrusts the cells whose noise is so many times the usual limit.

    That limit is the usual noise, plus what a cell differs from its neighbour anyway.
    """
    if raster.noise is None:
        return raster
    values, variances = raster.values.decoded(), raster.noise.stored
    middle = {
        dim: slice(max(size - _SAMPLE_SIDE, 0) // 2, (size + _SAMPLE_SIDE) // 2)
        for dim, size in zip(raster.grid.dims, raster.grid.shape, strict=True)
    }
    find = functools.partial(_usual_limit, raster.transform)
    limit = dask_graphs.number_from(find, values.isel(middle).data, variances.isel(middle).data)
    trusted = values.where(variances <= tolerance * xr.Variable((), limit))
    layer = Layer(trusted, Decoder.of_decoded("The data", raster.dtype), raster.transform)
    whole = raster.unscreened or Layer(raster.values.stored, raster.values.decoder)
    return dataclasses.replace(raster, values=layer, unscreened=whole)
