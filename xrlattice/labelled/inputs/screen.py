"""Read `screen=` and `repair=`: which observed cells not to trust, and what to return for them."""

from __future__ import annotations

import dataclasses
import functools
import math
import reprlib
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.core.geometry import distance_to_data, wraps_of
from xrlattice.core.types import Array
from xrlattice.joint.layers.stack import LEAST_CELLS
from xrlattice.labelled.raster.decode import Decoder
from xrlattice.labelled.raster.read import Layer, Raster
from xrlattice.tiling import dask_graphs

ScreenOption = float | None


def _brief(value: Any) -> str:
    shape = getattr(value, "shape", ())
    return f"<{type(value).__name__} of shape {shape}>" if shape else reprlib.repr(value)


def read_screen(screen: Any) -> float | None:
    """Return the width in cells to distrust around gaps, or None to learn it from the data."""
    if screen is None:
        return None
    if screen is False or screen is np.False_:
        return 0.0
    if (
        isinstance(screen, bool)
        or not isinstance(screen, Real)
        or not 0 <= float(screen) < math.inf
    ):
        raise ValueError(
            f"screen={_brief(screen)} is not valid. Pass None to find the spoilt cells of a time "
            "series, False to trust all cells, or the number of cells to distrust around every gap."
        )
    return float(screen)


def read_repair(repair: Any, *, screened: bool) -> bool:
    if not isinstance(repair, bool | np.bool_):
        raise TypeError(
            f"repair={_brief(repair)} is not valid. Pass True to replace the distrusted cells, "
            "or False to keep them. screen= says which those are."
        )
    if repair and not screened:
        warn(
            "repair=True replaces the cells that screen= distrusts, and here it trusts all. Pass "
            "joint= with a time dim and screen=None, or a number of cells such as screen=3."
        )
    return bool(repair)


def _without_rims(width: float, ndim: int, values: Array) -> Array:
    out = np.array(values, order="C")
    for plane in out.reshape(-1, *out.shape[-ndim:]):
        plane[distance_to_data(np.isnan(plane), [False] * ndim) <= width] = np.nan
    return out


def _leaves_too_little(data: xr.Variable, trusted: xr.Variable) -> bool:
    return bool(int(trusted.count()) < min(LEAST_CELLS, int(data.count()) / 10))


def with_wider_gaps(raster: Raster, width: float | None) -> Raster:
    """Return the raster without the cells that lie within `width` of a gap in their slice."""
    if not width:
        return raster
    layer, wraps = (
        Layer(raster.values.stored, raster.values.decoder),
        wraps_of(raster.grid.boundary),
    )
    decoded, widen = (
        layer.decoded(checked=True),
        functools.partial(_without_rims, width, len(wraps)),
    )
    trusted = decoded.copy(data=dask_graphs.map_with_halo(widen, decoded.data, int(width), wraps))
    # Lazy data is not read to find out, so there only a width that spans the raster is refused.
    if width >= max(raster.grid.shape) if raster.lazy else _leaves_too_little(decoded, trusted):
        raise ValueError(
            f"screen={width:g} distrusts nearly every cell, as they lie that near a gap. It is a "
            "width in cells, and not in metres. Pass a smaller one, such as screen=3."
        )
    values = Layer(trusted, Decoder.of_decoded("The data", raster.dtype), raster.transform)
    return dataclasses.replace(raster, values=values, unscreened=layer)
