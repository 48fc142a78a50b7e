"""From stored values to physical ones, with NaN for what is missing."""

from __future__ import annotations

import dataclasses
import enum
import functools
import itertools
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.raster import attributes, evidence, sentinels
from xrlattice.labelled.raster.attributes import Declared, Origin
from xrlattice.labelled.raster.evidence import Verdict
from xrlattice.tiling import dask_graphs
from xrlattice.tiling.subsample import MAX_FIT_CELLS, window_shape

_KINDS = {
    "c": "complex",
    "U": "string",
    "S": "string",
    "T": "string",
    "M": "datetime",
    "m": "timedelta",
}
# float32 serves for packed values if it rounds them by less than this share of a packing step.
_ROUNDING_SHARE = 0.05


class Meaning(enum.Enum):
    """A `Meaning` says what the values are used as. Only a quantity is ever unpacked."""

    quantity = enum.auto()
    labels = enum.auto()
    mask = enum.auto()


@dataclasses.dataclass(frozen=True)
class Decoder:
    """A `Decoder` maps blocks of stored values to float64. It never writes to its input."""

    declared: Declared
    verdict: Verdict
    meaning: Meaning
    result_dtype: np.dtype[Any]

    @classmethod
    def of_decoded(cls, name: str, dtype: np.dtype[Any]) -> Decoder:
        """Return a decoder for values that are in physical units already, with NaN in gaps."""
        return cls(Declared(name, Origin.given, dtype), Verdict(), Meaning.labels, dtype)

    def __call__(self, stored: Array) -> Array:
        declared, (packed, valid_range) = self.declared, self.verdict
        values, missing = declared.masked(stored)
        if valid_range:
            missing |= (values < np.float64(valid_range[0])) | (values > np.float64(valid_range[1]))
        gaps = missing.any()
        with np.errstate(invalid="ignore"):  # files can hold signalling NaNs
            values = values.astype(np.float64, order="C", copy=bool(gaps or packed))
        if gaps:
            values[missing] = np.nan
        if packed:
            values *= declared.scale
            values += declared.offset
        return values

    def checked(self, stored: Array) -> Array:
        """Decode a block as a call does, and warn of nodata that may be stale or undeclared."""
        values, declared = self(stored), self.declared
        # In a mask, a 0 that is missing is false all the same.
        sentinels.warn_of_stale(declared, stored, but_for_zero=self.meaning == Meaning.mask)
        if self.meaning == Meaning.quantity and values.size:
            packing = (declared.scale, declared.offset) if self.verdict.packed else (1.0, 0.0)
            sentinels.warn_of_undeclared(declared.name, values, *packing)
        return values


def _result_dtype(declared: Declared, scale: Any, offset: Any) -> np.dtype[Any]:
    """Return float32 if that holds the values, packed or not, and otherwise float64."""
    narrow = np.can_cast(declared.dtype, np.float32)
    if narrow and declared.packing and np.isfinite(scale + offset).all():
        rounding = np.finfo(np.float32).eps / 2 * (abs(offset) + 2**16 * abs(scale))
        narrow = bool((rounding <= _ROUNDING_SHARE * abs(scale)).all())
    return np.dtype(np.float32 if narrow else np.float64)


def _with_usable_chunks(data: xr.DataArray, name: str) -> xr.DataArray:
    chunks = data.variable.chunksizes
    if unknown := [dim for dim, sizes in chunks.items() if np.isnan(sum(sizes))]:
        raise ValueError(
            f"{name} has dask chunks of unknown size along {unknown[0]!r}. Call "
            "compute_chunk_sizes() on the dask array before you wrap it."
        )
    emptied = {
        d: tuple(filter(None, sizes)) for d, sizes in chunks.items() if 0 in sizes and any(sizes)
    }
    return data.copy(deep=False, data=data.variable.chunk(emptied).data) if emptied else data


def _verdict(variable: xr.Variable, declared: Declared) -> Any:
    """Return the `Verdict` on the packing and the valid range, or a dask task that reaches one."""
    if (verdict := evidence.presumed(declared)) is not None or not variable.size:
        return verdict or Verdict()
    gather = functools.partial(evidence.gather, declared)
    judge = functools.partial(evidence.judge, declared)
    if variable.chunks is not None:
        return dask_graphs.over_chunks(variable.data, gather, judge)
    sides = window_shape(variable.shape, MAX_FIT_CELLS)
    slices = [
        [slice(a, a + s) for a in range(0, n, s)]
        for n, s in zip(variable.shape, sides, strict=True)
    ]
    return judge([gather(variable[window].values) for window in itertools.product(*slices)])


def _decode_block(
    decoder: Decoder, stored: Array, nodata: Array, scale: Array, offset: Array, verdict: Verdict
) -> Array:
    """Decode a block whose nodata value and packing may differ from band to band."""
    with np.errstate(over="ignore"):
        is_nodata = stored.astype(decoder.result_dtype) == nodata.astype(decoder.result_dtype)
    without_packing = verdict._replace(packed=False)
    values = dataclasses.replace(decoder, verdict=without_packing).checked(
        np.ma.masked_array(stored, is_nodata)
    )
    for key, numbers in {"scales": scale, "offsets": offset}.items():
        if verdict.packed and np.isinf(numbers).any():
            raise attributes.unknown_bands(key)
    return (values * scale + offset if verdict.packed else values).astype(decoder.result_dtype)


def read_values(data: xr.DataArray, name: str, meaning: Meaning) -> tuple[xr.Variable, Decoder]:
    """Return the values of an array, and the `Decoder` that decodes any window of them.

    Where that would need the window's bands, or a verdict that is not yet computed, the values
    are decoded already: lazily, if they are lazy.
    """
    if not isinstance(data.dtype, np.dtype) or data.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} has the {_KINDS.get(data.dtype.kind, 'non-numeric')} dtype {data.dtype}, and "
            "a lattice model needs real numbers. Convert it first, with abs(), .real or "
            ".astype(float)."
        )
    data = _with_usable_chunks(data, name)
    nodata, scales, offsets = by_band = [
        None if data.dtype.kind == "b" else attributes.for_each_band(data, key)
        for key in ("nodatavals", "scales", "offsets")
    ]
    if nodata is not None:
        if np.isinf(nodata.values).all():
            raise attributes.unknown_bands("nodatavals")
        data = data.copy(deep=False)
        data.attrs = {k: v for k, v in data.attrs.items() if k not in attributes.NODATA_ATTRS}
    variable = data.variable
    declared = Declared.of(data, name, unpack=meaning == Meaning.quantity)
    if meaning == Meaning.quantity:
        doubts = attributes.not_a_quantity(data, declared), attributes.inverted_scale(data, name)
        for message in filter(None, doubts):
            warn(message)
    defaults = (np.nan, declared.scale, declared.offset)
    numbers = [
        (xr.Variable((), default) if band_numbers is None else band_numbers)
        .set_dims(variable.dims)
        .values
        for band_numbers, default in zip(by_band, defaults, strict=True)
    ]
    verdict, dtype = _verdict(variable, declared), _result_dtype(declared, *numbers[1:])
    if isinstance(verdict, Verdict) and nodata is scales is offsets is None:
        return variable, Decoder(declared, verdict, meaning, dtype)
    decode = functools.partial(_decode_block, Decoder(declared, Verdict(), meaning, dtype))
    decoded = dask_graphs.map_chunks(decode, variable.data, *numbers, verdict, dtype=dtype)
    return xr.Variable(variable.dims, decoded), Decoder.of_decoded(name, dtype)
