"""Notice a nodata value that the raster uses but does not declare."""

from __future__ import annotations

import numpy as np

from xrlattice.families.base import Array
from xrlattice.numerics.alerts import warn

_USUAL = (
    *(-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, 9999, 99999),
    *(-32768, -32767, 32767, 65535, -(2**31)),
)
_HUGE = 1e19
_SAMPLE_CELLS = 250_000
_MIN_SHARE = 0.002
_JUMP = 4.0


def _is_usual(value: float) -> bool:
    return abs(value) >= _HUGE or bool(np.isclose(value, _USUAL, rtol=1e-6).any())


def _stands_apart(value: float, sample: Array) -> bool:
    rest = sample[np.isfinite(sample) & (sample != value)]
    return bool(rest.size) and np.abs(rest - value).min() > np.ptp(rest) / 2


def _cuts_through(value: float, strips: list[Array]) -> bool:
    """Whether patches of `value` begin abruptly amid ordinary cells.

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
    """The stored value of a likely undeclared sentinel among decoded values."""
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


def warn_of_sentinel(values: Array, scale: float, offset: float) -> None:
    stored = suspect_sentinel(values, scale, offset)
    if stored is not None:
        text = f"{stored + 0.0:.10g}" if abs(stored) < _HUGE else repr(stored)
        warn(
            f"The value {text} looks like a nodata value, but the raster does not declare it, so "
            "it is modelled as data. If it marks gaps, declare it with "
            f"da.rio.write_nodata({text}) or da.attrs['_FillValue'] = {text}."
        )
