"""Notice a nodata value that a raster uses but does not declare, or declares but has outgrown."""

from __future__ import annotations

import numpy as np

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.raster.attributes import Declared, Origin
from xrlattice.models.observations.mean import thinned

# Products and GDAL commonly use these nodata values.
_USUAL = (
    *(-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, 9999, 99999),
    *(-32768, -32767, 32767, 65535, -(2**31)),
)
# This lies below 1e20, the smallest of the float sentinels, and above any physical value.
_HUGE = 1e19
# A sample of so many cells has rows and columns that cross any stripe, and takes milliseconds.
_SAMPLE_CELLS = 250_000
# Rarer values are saturated or dark cells, and not patches.
_MIN_SHARE = 0.002
# Real edges seldom average this many times the usual step between neighbours.
_JUMP = 4.0
# A true extreme is seldom further out than the next ten are from each other.
_EXTREMES = 10


def _is_usual(value: float) -> bool:
    return abs(value) >= _HUGE or bool(np.isclose(value, _USUAL, rtol=1e-6).any())


def _stands_apart(value: float, sample: Array) -> bool:
    rest = sample[np.isfinite(sample) & (sample != value)]
    return bool(rest.size) and np.abs(rest - value).min() > np.ptp(rest) / 2


def _cuts_through(value: float, strips: list[Array]) -> bool:
    """Return whether patches of `value` begin abruptly amid ordinary cells.

    Honest zeros, of rain or ice, lie beside small values instead.
    """
    count = sum(np.count_nonzero(strip == value) for strip in strips)
    if count < max(_MIN_SHARE * sum(strip.size for strip in strips), 8):
        return False
    first = np.concatenate([np.abs(strip[:, :-1] - value).ravel() for strip in strips])
    second = np.concatenate([np.abs(strip[:, 1:] - value).ravel() for strip in strips])
    beside = np.append(first[(first > 0) & (second == 0)], second[(second > 0) & (first == 0)])
    inside = (first > 0) & (second > 0)
    if len(beside) < 8 or np.count_nonzero(inside) < 50 or len(np.unique(first[inside][:5000])) < 8:
        return False
    jump = np.median(beside)
    ordinary = np.quantile(first[inside], 0.25)
    return bool(jump >= ordinary and jump > _JUMP * np.abs(first - second)[inside].mean())


def suspect_sentinel(values: Array, scale: float = 1.0, offset: float = 0.0) -> float | None:
    """Return the stored value of a likely undeclared sentinel among decoded values, or None."""
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if not low < high:
        return None
    table = values.reshape(-1, values.shape[-1])
    every = (table.size // _SAMPLE_CELLS) | 1
    strips = [table[::every], table[:, ::every].T] if len(table) > 1 else [table]
    for value in dict.fromkeys([low, high, offset]):
        stored = (value - offset) / scale
        if _is_usual(stored) and value != offset and _stands_apart(value, strips[0]):
            return float(stored)
        if (abs(stored) < 1e-9 or stored == 255 or _is_usual(stored)) and _cuts_through(
            value, strips
        ):
            return float(stored)
    return None


def warn_of_undeclared(name: str, values: Array, scale: float, offset: float) -> None:
    stored = suspect_sentinel(values, scale, offset)
    if stored is not None:
        text = f"{stored + 0.0:.10g}" if abs(stored) < _HUGE else repr(stored)
        warn(
            f"The value {text} looks like a nodata value, but {name[0].lower()}{name[1:]} does not "
            "declare it, so it is modelled as data. If it marks gaps, declare it with "
            f"da.rio.write_nodata({text}) or da.attrs['_FillValue'] = {text}."
        )


def _is_ordinary(value: float, others: Array, origin: Origin) -> bool:
    """Return whether a value would pass for one of the others."""
    low, high = float(others.min()), float(others.max())
    nearest = low if value < low else high
    gap = abs(value - nearest)
    if low < value < high or {value, low, high} == {0, 1}:
        return True
    if origin == Origin.given or (value and gap > high - low):  # arithmetic often gives 0
        return False
    # Just beyond an end it is ordinary if the most extreme values are as far apart.
    near = (others >= np.float64(nearest - gap)) & (others <= np.float64(nearest + gap))
    return len(np.unique(thinned(others[near], 10_000))) < _EXTREMES


def warn_of_stale(declared: Declared, stored: Array, *, but_for_zero: bool) -> None:
    """Warn if a nodata value or a sign that is not the file's own changes ordinary values."""
    resigned = declared.origin == Origin.computed and stored.dtype.kind != declared.dtype.kind
    if declared.trusted or not (declared.sentinels or resigned):
        return
    values, missing = declared.masked(stored)
    if resigned and (values != stored)[~missing].any():
        warn(
            f"{declared.name} has been changed since it was read, so its _Unsigned may no longer "
            f"apply. The values are read as {declared.dtype}. To settle it, open the file with "
            "mask_and_scale=True before you work on it, or delete the attribute."
        )
    for sentinel, key in declared.sentinels:
        occurs = (sentinel or not but_for_zero) and (values == sentinel).any() and not missing.all()
        if occurs and _is_ordinary(float(sentinel), values[~missing], declared.origin):
            warn(
                f"{declared.name} declares {key}={sentinel}, which lies amid its ordinary values, "
                "so the attribute may be left over from arithmetic or a comparison. Cells with "
                "that value are taken as missing. To settle it, delete the attribute, or open the "
                "file with masked=True before you work on it."
            )
