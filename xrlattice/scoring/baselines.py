"""The usual fills, to compare with."""

from __future__ import annotations

import numpy as np

from xrlattice.core.types import Array


def gdal_fill(values: Array) -> Array:
    """Fill each plane of the last two dims by GDAL's `fillnodata`, with its defaults.

    Cells that are far from any data stay NaN.
    """
    import rasterio.fill

    out = np.array(values, np.float32, order="C")
    for plane in out.reshape(-1, *out.shape[-2:]):
        plane[...] = rasterio.fill.fillnodata(plane, mask=~np.isnan(plane))
    return out


def linear_in_time(values: Array, times: Array, axis: int = 0) -> Array:
    """Fill each pixel linearly between its observed dates.

    The fill is constant beyond the first and the last of them.
    """
    order = np.argsort(times, kind="stable")
    series, times = np.moveaxis(values, axis, -1)[..., order].astype(float), times[order]
    seen, places = ~np.isnan(series), np.arange(len(times))
    before = np.maximum.accumulate(np.where(seen, places, -1), axis=-1)
    after = np.minimum.accumulate(np.where(seen, places, len(times))[..., ::-1], axis=-1)[..., ::-1]
    before, after = (
        np.where(before < 0, after, before),
        np.where(after == len(times), before, after),
    )
    before, after = before.clip(0, len(times) - 1), after.clip(0, len(times) - 1)
    span = times[after] - times[before]
    share = np.where(span > 0, (times - times[before]) / np.where(span > 0, span, 1), 0.5)
    first, last = (np.take_along_axis(series, index, -1) for index in (before, after))
    return np.moveaxis((first + share * (last - first))[..., np.argsort(order)], -1, axis)
