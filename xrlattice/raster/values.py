"""From stored values to physical ones, with NaN for what is missing."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.families.base import Array

NODATA_ATTRS = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
PACKING_ATTRS = ("scale_factor", "add_offset", "scales", "offsets", "_Unsigned")
_KINDS = {
    "c": "complex",
    "U": "string",
    "S": "string",
    "T": "string",
    "M": "datetime",
    "m": "timedelta",
}


def _numbers(attribute: Any) -> list[Any]:
    """The numbers in an attribute, which may be a scalar, a sequence or text."""
    numbers = []
    for item in np.ravel(np.asarray(attribute, dtype=object)):
        try:
            numbers.append(int(item) if isinstance(item, int | np.integer) else float(item))
        except (TypeError, ValueError):
            continue
    return numbers


def _stored_as(number: Any, dtype: np.dtype[Any]) -> Any | None:
    """The value that a sentinel takes in cells of this dtype, if it can occur there."""
    if not np.isfinite(float(number)) or dtype.kind == "b":
        return None
    if dtype.kind == "f":
        # Text such as -3.402823e+38 or -3.4028235e+38 stands for the end of the dtype's range.
        largest = float(np.finfo(dtype).max)
        return (
            dtype.type(np.clip(number, -largest, largest))
            if abs(number) / largest < 1.00001
            else None
        )
    info = np.iinfo(dtype)
    return dtype.type(number) if number == int(number) and info.min <= number <= info.max else None


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Maps blocks of stored values to float64. It never writes to its input."""

    sentinels: tuple[Any, ...]
    scale: float
    offset: float
    unsigned: bool
    result_dtype: np.dtype[Any]

    @classmethod
    def of(cls, data: xr.DataArray, name: str = "The data") -> Decoder:
        dtype, attrs = data.dtype, data.attrs
        if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
            kind = _KINDS.get(dtype.kind, "non-numeric")
            raise TypeError(
                f"{name} has the {kind} dtype {dtype}, and a lattice model needs real numbers. "
                "Convert it first, with abs(), .real or .astype(float)."
            )
        dtype = dtype.newbyteorder("=")
        unsigned = dtype.kind == "i" and str(attrs.get("_Unsigned", "")).lower() == "true"
        declared = [number for key in NODATA_ATTRS for number in _numbers(attrs.get(key))]
        if unsigned:
            declared += [number - 2 ** (8 * dtype.itemsize) for number in declared]
        stored = [_stored_as(number, dtype) for number in declared]
        if dtype.kind == "f":
            single = np.dtype(np.float32)
            # A float32 raster cast up holds the rounded sentinel, and a short decimal in the
            # attributes stands for the end of float32's range.
            for number in declared:
                if dtype.itemsize > 4:
                    stored.append(_stored_as(number, single))
                if dtype.itemsize > 2 and abs(abs(number) / float(np.finfo(single).max) - 1) < 1e-5:
                    stored.append(np.copysign(np.finfo(single).max, single.type(np.sign(number))))
        return cls(
            tuple(dict.fromkeys(value for value in stored if value is not None)),
            scale=float((_numbers(attrs.get("scale_factor")) or [1])[0]),
            offset=float((_numbers(attrs.get("add_offset")) or [0])[0]),
            unsigned=unsigned,
            result_dtype=np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64),
        )

    def __call__(self, stored: Array) -> Array:
        missing = ~np.isfinite(stored)
        if isinstance(stored, np.ma.MaskedArray):
            missing, stored = np.ma.filled(missing, True) | np.ma.getmaskarray(stored), stored.data
        for sentinel in self.sentinels:
            missing |= stored == sentinel
        values = stored.astype(stored.dtype.str.replace("i", "u")) if self.unsigned else stored
        gaps, packed = missing.any(), self.scale != 1 or self.offset != 0
        with np.errstate(invalid="ignore"):  # files can hold signalling NaNs
            values = values.astype(np.float64, order="C", copy=bool(gaps or packed))
        if gaps:
            values[missing] = np.nan
        if packed:
            values *= self.scale
            values += self.offset
        return values


def _for_each_band(data: xr.DataArray, key: str) -> xr.DataArray | None:
    """An attribute that has one number per band of the file, for the bands that are left."""
    attribute = np.ravel(np.asarray(data.attrs.get(key, ()), dtype=object))
    if len({str(item) for item in attribute}) < 2:
        return None
    bands = data.coords.get("band")
    if (
        bands is None
        or bands.dtype.kind not in "iu"
        or not 1 <= bands.min() <= bands.max() <= len(attribute)
    ):
        raise ValueError(
            f"The attribute {key!r} differs by band, and no 'band' coordinate numbers the bands "
            "from 1. Apply it to the values yourself and delete the attribute."
        )
    numbers = np.array([np.nan if item is None else item for item in attribute], float)
    return xr.DataArray(numbers[bands.values - 1], dims=bands.dims)


def with_bands_decoded(data: xr.DataArray) -> xr.DataArray:
    """The data itself, unless its nodata or packing differs by band: then that is applied."""
    nodata, scales, offsets = (_for_each_band(data, k) for k in ("nodatavals", "scales", "offsets"))
    if nodata is None and scales is None and offsets is None:
        return data
    shared = data.copy(deep=False)
    if nodata is not None:
        shared.attrs = {k: v for k, v in data.attrs.items() if k not in NODATA_ATTRS}
    decoder = Decoder.of(shared)
    raw = dataclasses.replace(decoder, scale=1.0, offset=0.0)
    values = xr.apply_ufunc(raw, data.variable, dask="parallelized", output_dtypes=[float])
    if nodata is not None:
        values = values.where(
            values.astype(decoder.result_dtype) != nodata.variable.astype(decoder.result_dtype)
        )
    # rioxarray moves these to the encoding when it has applied them.
    values = values * (decoder.scale if scales is None else scales.variable)
    values = values + (decoder.offset if offsets is None else offsets.variable)
    decoded = data.copy(data=values.transpose(*data.dims).astype(decoder.result_dtype).data)
    decoded.attrs = {k: v for k, v in data.attrs.items() if k not in NODATA_ATTRS + PACKING_ATTRS}
    return decoded
