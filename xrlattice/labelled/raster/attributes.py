"""What an array's attributes declare about its values, and how far they can be trusted.

xarray keeps attributes through arithmetic and comparisons, but drops the encoding. So the encoding
tells whether the values are still those that the attributes were written for.
"""

from __future__ import annotations

import dataclasses
import enum
import math
import re
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array

NODATA_ATTRS = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
PACKING_ATTRS = ("scale_factor", "add_offset", "scales", "offsets", "_Unsigned")
RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
FLAG_ATTRS = ("flag_values", "flag_masks", "flag_meanings")
_DIRECTIONS = re.compile(r"_(from|to)_direction($|_)|^direction_of_|azimuth_angle$")
_LEAST_DIVISOR = 100


class Origin(enum.Enum):
    file = "as a file holds them, or a selection of that"
    joined = "from several files, of which only the first's attributes are left"
    computed = "computed from a file's, with its attributes"
    given = "made in memory, with attributes that the user wrote"


def origin_of(data: xr.DataArray) -> Origin:
    encoding = data.encoding
    if "rasterio_dtype" in encoding:
        file_dims = {*encoding.get("preferred_chunks", ()), "band", "y", "x"}
        stacked = any(size > 1 and dim not in file_dims for dim, size in data.sizes.items())
        repeated = "band" in data.indexes and not data.indexes["band"].is_unique
        return Origin.joined if stacked or repeated else Origin.file
    if "dtype" in encoding:
        grown = data.size > math.prod(encoding.get("original_shape", data.shape))
        return Origin.joined if grown else Origin.file
    # Coordinates keep their encoding, and open_rasterio leaves traces of its own.
    traced = any("dtype" in coordinate.encoding for coordinate in data.coords.values())
    from_gdal = {"band", "spatial_ref"} <= data.coords.keys() and "add_offset" in data.attrs
    return Origin.computed if traced or from_gdal or "AREA_OR_POINT" in data.attrs else Origin.given


def numbers_in(attribute: Any) -> list[Any]:
    """Return the numbers in an attribute, which may be a scalar, a sequence or text."""
    if isinstance(attribute, str):
        attribute = re.split(r"[\s,;{}\[\]()]+", attribute)
    numbers = []
    for item in np.ravel(np.asarray(attribute, dtype=object)):
        try:
            numbers.append(int(item) if isinstance(item, int | np.integer) else float(item))
        except (TypeError, ValueError):
            continue
    return numbers


def _stored_as(number: Any, dtype: np.dtype[Any]) -> Any | None:
    """Return the value that a sentinel takes in cells of this dtype, if it can occur there."""
    if not np.isfinite(float(number)):
        return None
    if dtype.kind == "f":
        # Text such as -3.402823e+38 or -3.4028235e+38 stands for the end of the dtype's range.
        largest = float(np.finfo(dtype).max)
        fits = abs(number) / largest < 1.00001
        return dtype.type(np.clip(number, -largest, largest)) if fits else None
    info = np.iinfo(dtype)
    return dtype.type(number) if number == int(number) and info.min <= number <= info.max else None


def _sentinels(number: Any, dtype: np.dtype[Any]) -> list[Any]:
    """Return the forms that a declared nodata value may take."""
    forms = [_stored_as(number, dtype)]
    if dtype.kind == "f":
        # A float32 raster cast up holds the rounded sentinel, and a short decimal in the
        # attributes stands for the end of float32's range.
        single = np.finfo(np.float32)
        if dtype.itemsize > 4:
            forms.append(_stored_as(number, single.dtype))
        if dtype.itemsize > 2 and abs(abs(number) / float(single.max) - 1) < 1e-5:
            forms.append(np.copysign(single.max, np.float32(np.sign(number))))
    return [form for form in forms if form is not None]


def _first(attrs: Any, key: str, default: float) -> float:
    return float((numbers_in(attrs.get(key)) or [default])[0])


def _is_divisor(scale: float, attrs: Any) -> bool:
    """Return whether the scale factor is meant to divide the values, and not to multiply them.

    MODIS's vegetation indices run up to 10,000 and give that as their scale, against CF.
    """
    return scale >= _LEAST_DIVISOR and numbers_in(attrs.get("valid_range"))[1:] == [scale]


def inverted_scale(data: xr.DataArray, name: str) -> str | None:
    """Return the text of a warning if the scale factor looks like a divisor, or else None."""
    start = (
        f"{name} has scale_factor={{:g}} and a valid_range that ends there, as MODIS products do "
    )
    start += "that must be divided by it. "
    if _is_divisor(scale := _first(data.attrs, "scale_factor", 1), data.attrs):
        return start.format(scale) + "So it is divided. To settle it, set the attribute yourself."
    if _is_divisor(scale := _first(data.encoding, "scale_factor", 1), data.attrs):
        remedy = "But it was multiplied on opening. Open the file with mask_and_scale=False."
        return start.format(scale) + remedy
    return None


def for_each_band(data: xr.DataArray, key: str) -> xr.Variable | None:
    """Read an attribute that has one number per band of the file, for the bands that are left.

    The result is None if the numbers are all the same, and infinite if the bands cannot be told
    apart.
    """
    attribute = np.ravel(np.asarray(data.attrs.get(key, ()), dtype=object))
    if len({str(item) for item in attribute}) < 2:
        return None
    bands = data.coords.get("band")
    if (
        bands is None
        or bands.dtype.kind not in "iu"
        or not 1 <= bands.min() <= bands.max() <= len(attribute)
    ):
        return xr.Variable((), math.inf)
    numbers = np.array([np.nan if item is None else item for item in attribute], float)
    return xr.Variable(bands.dims, numbers[bands.values - 1])


def unknown_bands(key: str) -> ValueError:
    return ValueError(
        f"The attribute {key!r} differs by band, and no 'band' coordinate numbers the bands "
        "from 1. Apply it to the values yourself and delete the attribute."
    )


@dataclasses.dataclass(frozen=True)
class Declared:
    """A `Declared` holds the nodata, packing and valid range of an array's attributes, as numbers.

    Attributes
    ----------
    dtype : that of the values, once `_Unsigned` is heeded
    sentinels : the nodata values in that dtype, each with the attribute that declares it
    ranges : what the valid range would be in the units of the array: first if it is in packed
        units, as CF says, then if it is in physical ones
    whole : whether packed values would be whole numbers
    """

    name: str
    origin: Origin
    dtype: np.dtype[Any]
    sentinels: tuple[tuple[Any, str], ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    packing: tuple[str, ...] = ()
    ranges: tuple[tuple[float, float], ...] = ()
    whole: bool = True

    @classmethod
    def of(cls, data: xr.DataArray, name: str, *, unpack: bool) -> Declared:
        attrs, dtype, origin = data.attrs, data.dtype.newbyteorder("="), origin_of(data)
        if dtype.kind == "b":
            return cls(name, origin, dtype)
        sign = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower(), dtype.kind)
        if dtype.kind in "iu":
            dtype = np.dtype(f"{sign}{dtype.itemsize}")
        sentinels = {
            form: key
            for key in reversed(NODATA_ATTRS)
            for number in numbers_in(attrs.get(key))
            for form in _sentinels(_with_sign(number, data, dtype), dtype)
        }
        scale, offset = _first(attrs, "scale_factor", 1), _first(attrs, "add_offset", 0)
        scale = 1 / scale if unpack and _is_divisor(scale, attrs) else scale
        packing = ["scale_factor"] * (scale != 1) + ["add_offset"] * (offset != 0)
        packing += [key for key in ("scales", "offsets") if for_each_band(data, key) is not None]
        # Only a file that says so holds packed values that are not whole numbers.
        in_file = data.encoding.get("rasterio_dtype", data.encoding.get("dtype", "int"))
        declared = cls(
            name,
            origin,
            dtype,
            tuple(sentinels.items()),
            scale,
            offset,
            tuple(packing) if unpack else (),
            whole="float" not in str(in_file),
        )
        return dataclasses.replace(declared, ranges=declared._ranges(data))

    def _ranges(self, data: xr.DataArray) -> tuple[tuple[float, float], ...]:
        attrs, encoding = data.attrs, data.encoding
        bounds = numbers_in(attrs.get("valid_range"))
        if len(bounds) != 2:
            bounds = [_first(attrs, "valid_min", -math.inf), _first(attrs, "valid_max", math.inf)]
        low, high = (float(_with_sign(bound, data, self.dtype)) for bound in bounds)
        if not low < high or math.isinf(low) & math.isinf(high):
            return ()
        stated = np.array([low, high])
        scale, offset = _first(encoding, "scale_factor", 1), _first(encoding, "add_offset", 0)
        if self.scale and (self.scale, self.offset) != (1, 0):
            candidates = [stated, (stated - self.offset) / self.scale + _HALF_STEP]
        elif (scale, offset) != (1, 0):  # xarray has unpacked the values, but not their range
            candidates = [(stated + _HALF_STEP * self.whole) * scale + offset, stated]
        else:
            candidates = [stated]
        # A bound such as 0.1 must hold the float32 nearest to it.
        slack = 1e-7 * (self.dtype.kind == "f")
        ends = [sorted(candidate.tolist()) for candidate in candidates]
        return tuple(
            (a - slack * min(abs(a), 1e300), b + slack * min(abs(b), 1e300)) for a, b in ends
        )

    @property
    def trusted(self) -> bool:
        """Whether the nodata value and the valid range are the file's own."""
        return self.origin in (Origin.file, Origin.joined)

    def masked(self, stored: Array) -> tuple[Array, Array]:
        """Return the values with their declared sign, and a mask of those that are missing."""
        missing = np.ma.getmask(stored)
        stored = np.ma.getdata(stored)
        if stored.dtype.kind != self.dtype.kind:
            stored = stored.astype(self.dtype)
        missing = missing | ~np.isfinite(stored)
        for sentinel, _ in self.sentinels:
            missing |= stored == sentinel
        return stored, missing


# Unpacked values are rounded, so the bounds of their range get half a packing step of room.
_HALF_STEP = np.array([-0.5, 0.5])


def _with_sign(number: Any, data: xr.DataArray, dtype: np.dtype[Any]) -> Any:
    """Return a number from the attributes as it reads with the sign that the values have.

    `_Unsigned` lets an attribute give the number as either a signed or an unsigned integer.
    """
    if "_Unsigned" in data.encoding:  # xarray has heeded it for the values alone
        sign = "u" if str(data.encoding["_Unsigned"]).lower() == "true" else "i"
        dtype = np.dtype(f"{sign}{np.dtype(data.encoding.get('dtype', dtype)).itemsize}")
    elif "_Unsigned" not in data.attrs or dtype.kind not in "iu":
        return number
    info, turn = np.iinfo(dtype), 2 ** (8 * dtype.itemsize)
    if -turn // 2 <= number < info.min:
        return number + turn
    return number - turn if info.max < number < turn else number


def not_a_quantity(data: xr.DataArray, declared: Declared) -> str | None:
    """Return the text of a warning if the attributes say the values are classes or directions."""
    if declared.dtype.kind == "b":
        return None
    if _DIRECTIONS.search(standard := str(data.attrs.get("standard_name", ""))):
        return (
            f"{declared.name} holds directions (standard_name={standard!r}), but they are averaged "
            "as plain numbers, so 350° and 10° give 180°. Work on their sine and cosine, and drop "
            "the attribute."
        )
    if key := holds_classes(data):
        return (
            f"{declared.name} holds classes ({key} is among its attributes), but they are "
            "averaged as plain numbers. Work on the mask of one class, as in da == 3. If the "
            "flags only mark gaps, mask them with .where() and drop the attribute."
        )
    return None


def holds_classes(data: xr.DataArray) -> str | None:
    """Return the name of the attribute that says the values are classes, or None if none does."""
    # Flags that mark nodata, or lie outside the valid range, are gaps and not classes.
    ends = numbers_in(data.attrs.get("valid_range"))
    low, high = ends if len(ends) == 2 else (-math.inf, math.inf)
    low, high = _first(data.attrs, "valid_min", low), _first(data.attrs, "valid_max", high)
    gaps = [
        n
        for key in NODATA_ATTRS
        for metadata in (data.attrs, data.encoding)
        for n in numbers_in(metadata.get(key))
    ]
    for key in FLAG_ATTRS[:2]:
        if any(low <= n <= high and n not in gaps for n in numbers_in(data.attrs.get(key))):
            return key
    return None
